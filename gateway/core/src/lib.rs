//! Bucketbell's services. They know no HTTP and no XML, and reach the outside through three traits: the metadata
//! store, the blob store and the event transport.
//!
//! The modules stand in groups, lowest first. A module imports only from the groups before its own, and a test holds
//! it to that.

// Basics.
mod entropy;
pub mod time;
mod version_id;

// Errors.
mod error;

// Keys and ciphers.
pub mod crypto;

// A gateway's settings.
mod config;

// Records.
pub mod model;

// Storage, and what is only remembered.
pub mod journal;
mod storage;

// What the services share.
mod claims;
pub mod metrics;
mod paging;
mod roster;
mod work;

// The feed of changes, access, and object bytes.
pub mod access;
pub mod blobs;
pub mod feed;

// Encryption, endpoints, and usage.
mod encryption;
mod endpoints;
pub mod usage;

// Events.
mod events;

// The services.
pub mod lifecycle;
pub mod users;

pub mod issuers;
pub mod roles;
pub mod sessions;
pub mod topics;

pub mod buckets;

pub mod objects;

// What jobs do.
pub mod backup;
mod check;
pub mod encrypting;
mod expiry;
pub mod import;
mod purge;
mod recount;
mod rotation;
mod upgrade;

// Delivery.
pub mod delivery;

// What feeds it the objects that exist, and what explains it.
pub mod backfill;
mod trace;

// Running the jobs.
pub mod jobs;

// Opening a store.
mod every_record;
mod identity;

// Filling one.
pub mod restore;

// The public face.
mod node;

pub use config::{Config, DAY, DEFAULT_PLACEMENT, Dialect, RetryPolicy};
pub use error::{Code, Detail, Error, Result};
pub use events::host_id;
pub use every_record::decode_as_every_record;
pub use identity::Inspection;
pub use node::{Background, Named, Node};
pub use paging::Page;
pub use roster::LiveGateway;
pub use trace::traced_event;
pub use work::Meter;
