use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};
use sha2::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "CRC32",
            Self::Crc32c => "CRC32C",
            Self::Crc64Nvme => "CRC64NVME",
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    /// With its width in bytes.
    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    /// Only a CRC of a whole can be worked out from those of its parts.
    pub fn combines(self) -> bool {
        self.crc().is_some()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub algorithm: Algorithm,
    pub digest: Vec<u8>,
    /// Zero when the digest is of the bytes; else it is of this many parts' digests.
    pub parts: u16,
}

impl Checksum {
    pub(crate) fn composite(algorithm: Algorithm, parts: &[(&Checksum, u64)]) -> Self {
        let mut hasher = Hasher::new(algorithm);
        parts.iter().for_each(|(part, _)| hasher.update(&part.digest));
        Self { parts: parts.len() as u16, ..hasher.finish() }
    }

    /// The checksum of the parts' bytes laid end to end, from each one's checksum and size.
    pub(crate) fn combined(algorithm: Algorithm, parts: &[(&Checksum, u64)]) -> Option<Self> {
        let (crc, width) = algorithm.crc()?;
        let number = |part: &Checksum| part.digest.iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
        let ((first, _), rest) = parts.split_first()?;
        let rest = rest.iter().filter(|(_, size)| *size > 0);
        let whole =
            rest.fold(number(first), |sum, (part, size)| crc_fast::checksum_combine(crc, sum, number(part), *size));
        Some(Self { algorithm, digest: whole.to_be_bytes()[8 - width..].to_vec(), parts: 0 })
    }

    /// Clients may leave out the count of parts.
    pub(crate) fn is_written_as(&self, text: &str) -> bool {
        text == self.to_string() || text == BASE64_STANDARD.encode(&self.digest)
    }
}

impl std::fmt::Display for Checksum {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(&self.digest))?;
        if self.parts > 0 { write!(f, "-{}", self.parts) } else { Ok(()) }
    }
}

pub struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Crc(Box<crc_fast::Digest>, usize),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let state = match algorithm.crc() {
            Some((crc, width)) => State::Crc(Box::new(crc_fast::Digest::new(crc)), width),
            None if algorithm == Algorithm::Sha1 => State::Sha1(sha1::Sha1::new()),
            None => State::Sha256(sha2::Sha256::new()),
        };
        Self { algorithm, state }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Crc(digest, _) => digest.update(bytes),
            State::Sha1(digest) => digest.update(bytes),
            State::Sha256(digest) => digest.update(bytes),
        }
    }

    pub fn finish(self) -> Checksum {
        let digest = match self.state {
            State::Crc(digest, width) => digest.finalize().to_be_bytes()[8 - width..].to_vec(),
            State::Sha1(digest) => digest.finalize().to_vec(),
            State::Sha256(digest) => digest.finalize().to_vec(),
        };
        Checksum { algorithm: self.algorithm, digest, parts: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checksum(algorithm: Algorithm, bytes: &[u8]) -> Checksum {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    #[test]
    fn crcs_give_their_catalogue_check_values_whole_and_combined() {
        let checks = ["cbf43926", "e3069283", "ae8b14860a799888"];
        for (algorithm, check) in Algorithm::ALL.into_iter().zip(checks) {
            let whole = checksum(algorithm, b"123456789");
            assert_eq!(hex::encode(&whole.digest), check);
            let parts = [&b"1234"[..], b"56789", b""].map(|part| (checksum(algorithm, part), part.len() as u64));
            let parts: Vec<_> = parts.iter().map(|(part, size)| (part, *size)).collect();
            assert_eq!(Checksum::combined(algorithm, &parts), Some(whole));
        }
    }
}
