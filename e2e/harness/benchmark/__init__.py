"""The benchmark that e2e/bench/run starts."""
