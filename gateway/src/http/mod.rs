//! HTTP, as far as all APIs share it.

mod body;
mod head;
mod response;
mod server;
mod slots;
mod status;
mod tls;

pub use body::{RawBody, collect, promptly};
pub use head::{Head, Peer, Query, UNRESERVED, UNRESERVED_OR_SLASH, percent_decoded};
pub use response::{Response, ResponseExt, empty, full, http_date, json, streamed};
pub use server::{Limits, Server};
pub use slots::Slots;
pub use status::status_of;
pub use tls::reloading_acceptor;
