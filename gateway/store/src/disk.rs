use std::path::Path;

const MAX_RESERVE: u64 = 128 << 20;

/// Writers stop short of a full disk, so that the deletions which free space can still be recorded.
#[derive(Clone, Copy, Debug)]
pub struct DiskSpace {
    pub available: u64,
    /// What object bytes must leave free. Metadata may use part of it.
    pub reserve: u64,
}

impl DiskSpace {
    pub fn at(path: &Path) -> std::io::Result<Self> {
        let stats = rustix::fs::statvfs(path)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
        Ok(Self { available: bytes(stats.f_bavail), reserve: (bytes(stats.f_blocks) / 8).min(MAX_RESERVE) })
    }
}
