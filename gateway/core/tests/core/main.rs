#![allow(clippy::unwrap_used, clippy::expect_used)]

mod format;
mod memory_store;
mod model;
mod policy;
mod queues;
mod simulation;
mod support;
