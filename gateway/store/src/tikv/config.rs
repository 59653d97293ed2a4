use std::path::PathBuf;

use crate::Key;

#[derive(Clone, Debug)]
pub struct TikvConfig {
    pub pd: Vec<String>,
    /// Stores with different prefixes share a cluster without meeting.
    pub prefix: String,
    pub tls: Option<TikvTls>,
}

/// Mutual TLS. The files are read for each new connection.
#[derive(Clone, Debug)]
pub struct TikvTls {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl TikvConfig {
    pub(super) fn prefixed(&self, key: &[u8]) -> Key {
        [self.prefix.as_bytes(), &[0], key].concat()
    }

    pub(super) fn unprefixed(&self, key: tikv_client::Key) -> Key {
        let mut key = Key::from(key);
        key.drain(..key.len().min(self.prefix.len() + 1));
        key
    }
}
