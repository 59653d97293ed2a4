//! The aws-chunked encoding. Chunks stream through whatever their size; nothing is stored until the last has passed.

use std::sync::{Arc, OnceLock};

use bucketbell_core::blobs::ByteStream;
use bucketbell_core::{Code, Error, Result, ensure};
use bytes::{Buf, Bytes};
use futures::{StreamExt, TryStreamExt};
use sha2::{Digest, Sha256};

use super::v4::ChunkSigner;

const MAX_LINE: usize = 512;
const MAX_TRAILER_LINES: usize = 8;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

/// The header that will follow the body, and where its value goes.
pub struct Trailer {
    pub name: &'static str,
    pub value: Arc<OnceLock<String>>,
}

pub struct Decoder {
    source: ByteStream,
    unread: Bytes,
    signer: Option<ChunkSigner>,
    trailer: Option<Trailer>,
    /// What the declared length still allows.
    remaining: Option<u64>,
    chunk: Option<Chunk>,
}

struct Chunk {
    left: u64,
    signature: String,
    hash: Sha256,
}

fn truncated() -> Error {
    Code::IncompleteBody.because("the aws-chunked body ends early")
}

fn garbled(cause: &str) -> Error {
    Code::InvalidRequest.because(format!("bad aws-chunked body: {cause}"))
}

impl Decoder {
    pub fn decode(
        source: ByteStream,
        signer: Option<ChunkSigner>,
        trailer: Option<Trailer>,
        length: Option<u64>,
    ) -> ByteStream {
        let decoder = Self {
            source: source.fuse().boxed(),
            unread: Bytes::new(),
            signer,
            trailer,
            remaining: length,
            chunk: None,
        };
        futures::stream::try_unfold(decoder, |mut decoder| async move {
            Ok(decoder.next().await?.map(|data| (data, decoder)))
        })
        .boxed()
    }

    /// False at the end of the source.
    async fn fill(&mut self) -> Result<bool> {
        while self.unread.is_empty() {
            let Some(more) = self.source.try_next().await? else { return Ok(false) };
            self.unread = more;
        }
        Ok(true)
    }

    async fn line(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        while self.fill().await? {
            match self.unread.get_u8() {
                b'\n' => {
                    return String::from_utf8(line)
                        .map(|line| Some(line.trim_end().to_owned()))
                        .map_err(|_| garbled("a line is not text"));
                }
                _ if line.len() == MAX_LINE => return Err(garbled("a line is too long")),
                byte => line.push(byte),
            }
        }
        if line.is_empty() { Ok(None) } else { Err(truncated()) }
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        if let Some(chunk) = self.chunk.take_if(|chunk| chunk.left == 0) {
            self.check(chunk)?;
            if !self.line().await?.ok_or_else(truncated)?.is_empty() {
                return Err(garbled("a chunk is longer than it says"));
            }
        }
        let mut chunk = match self.chunk.take() {
            Some(chunk) => chunk,
            None => self.begin_chunk().await?,
        };
        if chunk.left == 0 {
            self.check(chunk)?;
            return self.finish().await.map(|()| None);
        }
        if !self.fill().await? {
            return Err(truncated());
        }
        let data = self.unread.split_to(chunk.left.min(self.unread.len() as u64) as usize);
        chunk.left -= data.len() as u64;
        if self.signer.is_some() {
            chunk.hash.update(&data);
        }
        self.chunk = Some(chunk);
        Ok(Some(data))
    }

    async fn begin_chunk(&mut self) -> Result<Chunk> {
        let line = self.line().await?.ok_or_else(truncated)?;
        let (size, extension) = line.split_once(';').unwrap_or((&line, ""));
        let left = u64::from_str_radix(size, 16).map_err(|_| garbled("a chunk's size is not hexadecimal"))?;
        if let Some(remaining) = &mut self.remaining {
            *remaining =
                remaining.checked_sub(left).ok_or_else(|| garbled("it is longer than x-amz-decoded-content-length"))?;
        }
        Ok(Chunk {
            left,
            signature: extension.strip_prefix("chunk-signature=").unwrap_or_default().to_owned(),
            hash: Sha256::new(),
        })
    }

    fn check(&mut self, chunk: Chunk) -> Result<()> {
        self.signer.as_mut().map_or(Ok(()), |signer| signer.check_chunk(&chunk.hash.finalize(), &chunk.signature))
    }

    async fn finish(&mut self) -> Result<()> {
        ensure!(
            self.remaining.unwrap_or(0) == 0,
            IncompleteBody,
            "the body is shorter than x-amz-decoded-content-length"
        );
        let (mut value, mut signature) = (None, String::new());
        for count in 0.. {
            let Some(line) = self.line().await? else { break };
            match line.split_once(':').map(|(name, text)| (name.to_ascii_lowercase(), text.trim().to_owned())) {
                _ if count == MAX_TRAILER_LINES => return Err(garbled("it goes on after its last chunk")),
                None if line.is_empty() => {}
                Some((name, text)) if name == TRAILER_SIGNATURE => signature = text,
                Some((name, text)) if self.trailer.as_ref().is_some_and(|trailer| trailer.name == name) => {
                    value = Some(text)
                }
                _ => return Err(garbled("it has a trailer that x-amz-trailer does not name")),
            }
        }
        let Some(trailer) = &self.trailer else { return Ok(()) };
        let value =
            value.ok_or_else(|| Code::IncompleteBody.because(format!("the trailer {} is missing", trailer.name)))?;
        if let Some(signer) = &mut self.signer {
            signer.check_trailers(&format!("{}:{value}\n", trailer.name), &signature)?;
        }
        let _ = trailer.value.set(value);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const NAME: &str = "x-amz-checksum-crc32";

    fn decode(encoded: &[u8], piece: usize, length: u64) -> Result<(Vec<u8>, Option<String>)> {
        let pieces: Vec<_> = encoded.chunks(piece).map(|piece| Ok(Bytes::copy_from_slice(piece))).collect();
        let value = Arc::<OnceLock<String>>::default();
        let trailer = Trailer { name: NAME, value: value.clone() };
        let decoded = Decoder::decode(futures::stream::iter(pieces).boxed(), None, Some(trailer), Some(length));
        Ok((decoded.try_collect::<Vec<_>>().now_or_never().unwrap()?.concat(), value.get().cloned()))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_body_decodes_however_it_arrives_and_no_prefix_does(data: Vec<u8>, size in 1usize..40, piece in 1usize..40, cut: prop::sample::Index) {
            let mut encoded = Vec::new();
            for chunk in data.chunks(size) {
                encoded.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
            }
            encoded.extend(format!("0\r\n{NAME}:sum\r\n").bytes());
            prop_assert!(decode(&encoded[..cut.index(encoded.len())], piece, data.len() as u64).is_err());
            encoded.extend(b"\r\n");
            prop_assert!(decode(&encoded, piece, data.len() as u64 + 1).is_err());
            prop_assert_eq!(decode(&encoded, piece, data.len() as u64), Ok((data, Some("sum".into()))));
        }
    }
}
