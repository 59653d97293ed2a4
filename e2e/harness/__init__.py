"""Starts real services for the end-to-end tests, and talks to them."""
