//! Of `pdpb` and `metapb`. A request's header is added when it is sent.

use prost::Message;

#[derive(Clone, Message)]
pub struct Header {
    #[prost(uint64, tag = "1")]
    pub cluster_id: u64,
    #[prost(message, optional, tag = "2")]
    pub error: Option<HeaderError>,
}

#[derive(Clone, Message)]
pub struct HeaderError {
    #[prost(string, tag = "2")]
    pub message: String,
}

/// Any reply.
#[derive(Clone, Message)]
pub struct Reply {
    #[prost(message, optional, tag = "1")]
    pub header: Option<Header>,
}

#[derive(Clone, Message)]
pub struct Members {
    #[prost(message, optional, tag = "1")]
    pub header: Option<Header>,
    #[prost(message, repeated, tag = "2")]
    pub members: Vec<Member>,
    #[prost(message, optional, tag = "3")]
    pub leader: Option<Member>,
}

#[derive(Clone, Message)]
pub struct Member {
    #[prost(uint64, tag = "2")]
    pub member_id: u64,
    #[prost(string, repeated, tag = "3")]
    pub peer_urls: Vec<String>,
    #[prost(string, repeated, tag = "4")]
    pub client_urls: Vec<String>,
}

/// A request for them, or its reply.
#[derive(Clone, Message)]
pub struct Timestamps {
    #[prost(uint32, tag = "2")]
    pub count: u32,
    #[prost(message, optional, tag = "3")]
    pub last: Option<Moment>,
}

#[derive(Clone, Message)]
pub struct Moment {
    #[prost(int64, tag = "1")]
    pub physical: i64,
    #[prost(int64, tag = "2")]
    pub logical: i64,
}

#[derive(Clone, Message)]
pub struct RegionRequest {
    #[prost(bytes, tag = "2")]
    pub key: Vec<u8>,
}

#[derive(Clone, Message)]
pub struct RegionReply {
    #[prost(message, optional, tag = "2")]
    pub region: Option<Region>,
    #[prost(message, optional, tag = "3")]
    pub leader: Option<Peer>,
}

#[derive(Clone, Message)]
pub struct Region {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(bytes, tag = "2")]
    pub start: Vec<u8>,
    #[prost(bytes, tag = "3")]
    pub end: Vec<u8>,
    #[prost(bytes, tag = "4")]
    pub epoch: Vec<u8>,
    #[prost(message, repeated, tag = "5")]
    pub peers: Vec<Peer>,
}

#[derive(Clone, Message)]
pub struct Peer {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub store_id: u64,
}

#[derive(Clone, Message)]
pub struct SplitRequest {
    #[prost(bytes, repeated, tag = "2")]
    pub keys: Vec<Vec<u8>>,
    #[prost(uint64, tag = "4")]
    pub retry_limit: u64,
}

#[derive(Clone, Message)]
pub struct SplitReply {
    #[prost(uint64, tag = "2")]
    pub split_percentage: u64,
}

#[derive(Clone, Message)]
pub struct StoreRequest {
    #[prost(uint64, tag = "2")]
    pub store_id: u64,
}

#[derive(Clone, Message)]
pub struct AllStoresRequest {
    #[prost(bool, tag = "2")]
    pub exclude_tombstones: bool,
}

/// The reply to a request for one store, or for all.
#[derive(Clone, Message)]
pub struct Stores {
    #[prost(message, optional, tag = "1")]
    pub header: Option<Header>,
    #[prost(message, repeated, tag = "2")]
    pub stores: Vec<Store>,
}

#[derive(Clone, Message)]
pub struct Store {
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(string, tag = "5")]
    pub version: String,
    #[prost(string, tag = "6")]
    pub peer_address: String,
    #[prost(string, tag = "7")]
    pub status_address: String,
}

#[derive(Clone, Message)]
pub struct SafepointReply {
    #[prost(uint64, tag = "2")]
    pub safepoint: u64,
}

/// A request to set a service's, or the reply with the least of all.
#[derive(Clone, Message)]
pub struct ServiceSafepoint {
    #[prost(bytes, tag = "2")]
    pub service: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub ttl_seconds: i64,
    #[prost(uint64, tag = "4")]
    pub safepoint: u64,
}
