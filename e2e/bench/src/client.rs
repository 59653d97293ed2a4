use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::ensure;
use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm;
use sha2::{Digest, Sha256};
use tokio::net::TcpStream;

use crate::wire::{PATIENCE, Wire};

const BLOCK: u64 = 1 << 20;
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

/// Random bytes, repeated past a mebibyte. As SDKs do, a small body's SHA-256 is signed and a large one has a CRC32.
pub struct Body {
    block: Vec<u8>,
    size: u64,
    payload_hash: String,
    crc32: Option<String>,
}

impl Body {
    pub fn new(size: u64) -> Self {
        let block: Vec<u8> = rand::random_iter().take(size.min(BLOCK) as usize).collect();
        let mut body = Self { payload_hash: hex::encode(Sha256::digest(&block)), block, size, crc32: None };
        if size > BLOCK {
            let mut crc = crc_fast::Digest::new(CrcAlgorithm::Crc32IsoHdlc);
            body.blocks().for_each(|block| crc.update(block));
            (body.payload_hash, body.crc32) =
                (UNSIGNED.into(), Some(BASE64_STANDARD.encode((crc.finalize() as u32).to_be_bytes())));
        }
        body
    }

    fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.size).step_by(BLOCK as usize).map(|start| &self.block[..(self.size - start).min(BLOCK) as usize])
    }
}

/// Signs with one timestamp, which servers accept for fifteen minutes.
pub struct Signer {
    access_key: String,
    time: String,
    scope: String,
    key: Vec<u8>,
}

impl Signer {
    pub fn new(access_key: &str, secret: &str) -> Self {
        let now = jiff::Timestamp::now();
        let time = format!("{now:.0}").replace(['-', ':'], "");
        let key = generate_signing_key(
            secret,
            UNIX_EPOCH + Duration::from_secs(now.as_second().unsigned_abs()),
            "us-east-1",
            "s3",
        )
        .as_ref()
        .to_vec();
        Self { access_key: access_key.into(), scope: format!("{}/us-east-1/s3/aws4_request", &time[..8]), time, key }
    }
}

pub struct Client<'a> {
    wire: Wire,
    host: String,
    signer: &'a Signer,
}

impl<'a> Client<'a> {
    pub async fn connect(address: SocketAddr, signer: &'a Signer) -> anyhow::Result<Self> {
        Ok(Self { wire: Wire::new(TcpStream::connect(address).await?)?, host: address.to_string(), signer })
    }

    fn head(&self, method: &str, path: &str, query: &str, body: Option<&Body>) -> String {
        let Signer { access_key, time, scope, key } = self.signer;
        let (host, hash) = (&self.host, body.map_or(UNSIGNED, |body| &body.payload_hash));
        let crc32 = body.and_then(|body| body.crc32.as_ref());
        let checksum = crc32.map(|crc32| format!("x-amz-checksum-crc32:{crc32}\n")).unwrap_or_default();
        let headers = format!("host:{host}\n{checksum}x-amz-content-sha256:{hash}\nx-amz-date:{time}\n");
        let names = format!(
            "host;{}x-amz-content-sha256;x-amz-date",
            if crc32.is_some() { "x-amz-checksum-crc32;" } else { "" }
        );
        let request = hex::encode(Sha256::digest(format!("{method}\n{path}\n{query}\n{headers}\n{names}\n{hash}")));
        let signature = calculate_signature(key, format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{request}").as_bytes());
        format!(
            "{method} {path}{}{query} HTTP/1.1\r\n{}content-length: {}\r\n\
             authorization: AWS4-HMAC-SHA256 Credential={access_key}/{scope}, SignedHeaders={names}, Signature={signature}\r\n\r\n",
            if query.is_empty() { "" } else { "?" },
            headers.replace('\n', "\r\n"),
            body.map_or(0, |body| body.size),
        )
    }

    /// Gives the length of the reply's body. Any status but 200 ends the run.
    pub async fn send(&mut self, method: &str, path: &str, query: &str, body: Option<&Body>) -> anyhow::Result<u64> {
        let head = self.head(method, path, query, body);
        let exchange = async {
            let mut blocks = body.into_iter().flat_map(Body::blocks);
            self.wire.write(head.as_bytes(), blocks.next().unwrap_or_default()).await?;
            for block in blocks {
                self.wire.write(block, &[]).await?;
            }
            let mut length = 0;
            let status = self.wire.read(|bytes| length += bytes.len() as u64).await?;
            ensure!(status.starts_with("HTTP/1.1 200"), "{method} {path}: {status}");
            Ok(length)
        };
        tokio::time::timeout(PATIENCE, exchange).await?
    }
}
