//! The client's calls to PD.

use bytes::Bytes;
use prost::Message;

use crate::tikv::cluster::Cluster;
use crate::tikv::link::{Failure, SILENCE};
use crate::tikv::proto::pd::{Header, Member, Members, Store, Stores};

/// `address` is the relay's.
pub async fn answer(cluster: &Cluster, address: &str, method: &str, request: Bytes) -> Result<Bytes, Failure> {
    let header = Some(Header { cluster_id: cluster.id, error: None });
    match method {
        "GetMembers" => {
            let relay = Member { member_id: 1, client_urls: vec![address.to_owned()], peer_urls: Vec::new() };
            Ok(Members { header, members: vec![relay.clone()], leader: Some(relay) }.encode_to_vec().into())
        }
        "GetStore" => {
            let relay = Store { address: address.to_owned(), ..Store::default() };
            Ok(Stores { header, stores: vec![relay] }.encode_to_vec().into())
        }
        "GetRegion" | "GetRegionByID" => cluster.regions.forward(method, &request).await,
        _ => cluster.pd.forward(method, &request, SILENCE).await,
    }
}
