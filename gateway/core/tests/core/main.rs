#![allow(clippy::unwrap_used, clippy::expect_used)]

mod check;
mod claims;
mod cluster;
mod copies;
mod format;
mod full_store;
mod jobs;
mod layers;
mod memory_store;
mod model;
mod policy;
mod queues;
mod simulation;
mod support;
mod upgrade;
