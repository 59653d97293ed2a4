//! The S3 API: from HTTP to the services and back.
//!
//! The modules stand in groups, lowest first. A module imports only from the groups before its own.

mod call;
mod documents;
mod encryption;
mod form_policy;

mod headers;

mod cors;
mod errors;
mod objects;
mod route;
mod usage;

mod buckets;
mod delete;
mod facts;
mod multipart;
mod rules;
mod settings;

mod changes;
mod form;
mod listing;

mod download;
mod properties;
mod source;

mod dispatch;
#[cfg(any(test, feature = "fuzzing"))]
mod every_parser;

pub use buckets::region;
pub use cors::{cors_headers, preflight_reply};
pub use dispatch::handle;
pub use encryption::headers_that_ask_for;
pub use errors::error_response;
#[cfg(any(test, feature = "fuzzing"))]
pub use every_parser::*;
pub use facts::add_facts;
pub use headers::labels_of;
pub use route::{Operation, refine, route};
pub use source::connector;
