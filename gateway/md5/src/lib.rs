//! MD5 (RFC 1321) for ETags, which is the largest cost of an upload.
//!
//! Each step of MD5 waits for the one before it, which leaves most of a core idle: a second stream fits in the gaps.
//! No established crate offers that. This is a crate of its own so that debug builds can optimise it.

use std::sync::LazyLock;

type Block = [u8; 64];
type State = [u32; 4];

const ROTATIONS: [[u32; 4]; 4] = [[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]];
static SINES: LazyLock<[u32; 64]> =
    LazyLock::new(|| std::array::from_fn(|step| ((step as f64 + 1.0).sin().abs() * (1u64 << 32) as f64) as u32));

pub struct Md5 {
    state: State,
    length: u64,
    /// Its start holds the bytes that do not fill a block yet.
    tail: Block,
}

impl Default for Md5 {
    fn default() -> Self {
        Self { state: [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476], length: 0, tail: [0; 64] }
    }
}

impl Md5 {
    fn held(&self) -> usize {
        (self.length % 64) as usize
    }

    pub fn update(&mut self, bytes: &[u8]) {
        let (blocks, tail) = self.fill_tail(bytes).as_chunks();
        [self.state] = compress([self.state], [blocks]);
        self.tail[..tail.len()].copy_from_slice(tail);
        self.length += (blocks.len() * 64 + tail.len()) as u64;
    }

    /// The same as an `update` of each.
    pub fn update_both([(one, one_bytes), (other, other_bytes)]: [(&mut Self, &[u8]); 2]) {
        let rest = [one.fill_tail(one_bytes), other.fill_tail(other_bytes)];
        let shared = rest[0].len().min(rest[1].len()) / 64 * 64;
        [one.state, other.state] = compress([one.state, other.state], rest.map(|bytes| bytes[..shared].as_chunks().0));
        for (hash, bytes) in [one, other].into_iter().zip(rest) {
            hash.length += shared as u64;
            hash.update(&bytes[shared..]);
        }
    }

    pub fn finish(mut self) -> [u8; 16] {
        let bits = self.length.wrapping_mul(8);
        self.update(&[0x80]);
        self.update(&[0; 64][..(64 + 56 - self.held()) % 64]);
        self.update(&bits.to_le_bytes());
        std::array::from_fn(|index| self.state[index / 4].to_le_bytes()[index % 4])
    }

    /// Takes bytes up to the end of a block that is begun, and gives the rest.
    fn fill_tail<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let held = self.held();
        let (taken, rest) = bytes.split_at(bytes.len().min((64 - held) % 64));
        self.tail[held..][..taken.len()].copy_from_slice(taken);
        self.length += taken.len() as u64;
        if held + taken.len() == 64 {
            [self.state] = compress([self.state], [&[self.tail]]);
        }
        rest
    }
}

/// The streams have the same number of blocks.
fn compress<const STREAMS: usize>(mut states: [State; STREAMS], streams: [&[Block]; STREAMS]) -> [State; STREAMS] {
    let sines = &*SINES;
    for index in 0..streams[0].len() {
        let (blocks, mut mixed) = (streams.map(|blocks| &blocks[index]), states);
        // The compiler does not unroll a loop this long, and only unrolled do the streams overlap.
        macro_rules! four_steps_from {
            ($($first:literal)*) => {$(
                step::<{ $first }, STREAMS>(&mut mixed, &blocks, sines);
                step::<{ $first + 1 }, STREAMS>(&mut mixed, &blocks, sines);
                step::<{ $first + 2 }, STREAMS>(&mut mixed, &blocks, sines);
                step::<{ $first + 3 }, STREAMS>(&mut mixed, &blocks, sines);
            )*};
        }
        four_steps_from!(0 4 8 12 16 20 24 28 32 36 40 44 48 52 56 60);
        for (word, mixed) in states.as_flattened_mut().iter_mut().zip(mixed.as_flattened()) {
            *word = word.wrapping_add(*mixed);
        }
    }
    states
}

#[inline(always)]
fn step<const STEP: usize, const STREAMS: usize>(
    states: &mut [State; STREAMS],
    blocks: &[&Block; STREAMS],
    sines: &[u32; 64],
) {
    for (state, block) in states.iter_mut().zip(blocks) {
        let [a, b, c, d] = *state;
        let (mix, word) = match STEP / 16 {
            0 => (d ^ (b & (c ^ d)), STEP),
            1 => ((c & !d).wrapping_add(b & d), 5 * STEP + 1),
            2 => (c ^ d ^ b, 3 * STEP + 5),
            _ => (c ^ (b | !d), 7 * STEP),
        };
        let word = u32::from_le_bytes(block.as_chunks().0[word % 16]);
        let sum = a.wrapping_add(sines[STEP]).wrapping_add(word).wrapping_add(mix);
        *state = [d, sum.rotate_left(ROTATIONS[STEP / 16][STEP % 4]).wrapping_add(b), b, c];
    }
}

#[cfg(test)]
mod tests {
    use md5::Digest;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::Md5;

    #[test]
    fn every_length_is_padded_as_the_reference_does() {
        for length in 0..200 {
            let (mut hash, bytes) = (Md5::default(), vec![length as u8; length]);
            hash.update(&bytes);
            assert_eq!(md5::Md5::digest(&bytes), hash.finish(), "{length}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn two_streams_cut_anywhere_match_the_reference(
            pieces in vec((vec(any::<u8>(), 0..300), vec(any::<u8>(), 0..300)), 0..6),
        ) {
            let [mut one, mut other] = [Md5::default(), Md5::default()];
            let mut expected = [md5::Md5::new(), md5::Md5::new()];
            for (one_bytes, other_bytes) in &pieces {
                Md5::update_both([(&mut one, one_bytes), (&mut other, other_bytes)]);
                expected[0].update(one_bytes);
                expected[1].update(other_bytes);
            }
            prop_assert_eq!([one.finish(), other.finish()], expected.map(|hash| <[u8; 16]>::from(hash.finalize())));
        }
    }
}
