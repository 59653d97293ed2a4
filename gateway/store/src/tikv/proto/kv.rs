//! Of `kvrpcpb`.

use prost::Message;
use tikv_client::ProtoRegionError;

use super::pd::Peer;

pub const HIGH_PRIORITY: i32 = 2;
pub const ALLOWED_ON_ALMOST_FULL: i32 = 1;
/// The field of a prewrite that lists all keys of its transaction.
pub const SECONDARIES: u32 = 12;

/// Any request.
#[derive(Clone, Message)]
pub struct Request {
    #[prost(message, optional, tag = "1")]
    pub context: Option<Context>,
}

#[derive(Clone, Message)]
pub struct Context {
    #[prost(uint64, tag = "1")]
    pub region_id: u64,
    #[prost(bytes, tag = "2")]
    pub epoch: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    pub peer: Option<Peer>,
    #[prost(int32, tag = "6")]
    pub priority: i32,
    #[prost(uint64, tag = "14")]
    pub deadline_millis: u64,
    #[prost(int32, tag = "19")]
    pub disk_full_option: i32,
}

/// Any reply.
#[derive(Clone, Message)]
pub struct Reply {
    #[prost(message, optional, tag = "1")]
    pub region_error: Option<ProtoRegionError>,
}

#[derive(Clone, Message)]
pub struct Get {
    #[prost(message, optional, tag = "1")]
    pub context: Option<Context>,
    #[prost(bytes, tag = "2")]
    pub key: Vec<u8>,
}

#[derive(Clone, Message)]
pub struct Prewrite {
    #[prost(bytes, tag = "3")]
    pub primary: Vec<u8>,
    #[prost(uint64, tag = "4")]
    pub started: u64,
}

#[derive(Clone, Message)]
pub struct Commit {
    #[prost(uint64, tag = "2")]
    pub started: u64,
}

#[derive(Clone, Message)]
pub struct CheckStatus {
    #[prost(uint64, tag = "3")]
    pub started: u64,
    #[prost(uint64, tag = "5")]
    pub now: u64,
    #[prost(bool, tag = "6")]
    pub rolls_back_if_absent: bool,
}
