//! How an object was cut into parts, which its ETag depends on.

use crate::blobs::MAX_BLOB_BYTES;

const MIB: u64 = 1 << 20;
/// What the AWS CLI, rclone, mc, s3cmd and others use.
const USUAL_PART_BYTES: [u64; 6] = [8 * MIB, 5 * MIB, 16 * MIB, 15 * MIB, 64 * MIB, 128 * MIB];
/// Each costs a download.
const MAX_GUESSES: usize = 3;

/// Equal parts, but for the last.
pub fn cut(size: u64, part_bytes: u64) -> Vec<u64> {
    (0..size.div_ceil(part_bytes).max(1)).map(|index| part_bytes.min(size - index * part_bytes)).collect()
}

pub fn fits(size: u64, parts: u16, part_bytes: u64) -> bool {
    (1..=MAX_BLOB_BYTES).contains(&part_bytes) && size.div_ceil(part_bytes) == u64::from(parts)
}

/// The likeliest first. There is at least one, though it may have another number of parts.
pub fn guesses(size: u64, parts: u16) -> Vec<Vec<u64>> {
    let even = size.div_ceil(parts.max(1).into());
    let mut sizes = Vec::new();
    for part_bytes in USUAL_PART_BYTES.into_iter().chain([even.div_ceil(MIB) * MIB, even]) {
        if fits(size, parts, part_bytes) && !sizes.contains(&part_bytes) && sizes.len() < MAX_GUESSES {
            sizes.push(part_bytes);
        }
    }
    if sizes.is_empty() {
        sizes.push(MAX_BLOB_BYTES);
    }
    sizes.into_iter().map(|part_bytes| cut(size, part_bytes)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn guesses_add_up_and_begin_with_the_usual_sizes() {
        assert_eq!(guesses(17 * MIB, 3)[0], [8 * MIB, 8 * MIB, MIB]);
        assert_eq!(guesses(20 * MIB, 3)[1], [7 * MIB, 7 * MIB, 6 * MIB]);
        for (size, parts) in [(0, 2), (1, 10_000), (12 * MAX_BLOB_BYTES, 2)] {
            assert!(matches!(&guesses(size, parts)[..], [only] if only.iter().sum::<u64>() == size));
        }
    }
}
