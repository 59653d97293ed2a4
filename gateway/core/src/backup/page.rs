//! A page is a run of one table's rows. Where it ends depends on those rows alone, so a change touches only its own page.

use std::ops::Range;

use bucketbell_store::{Key, Value};
use twox_hash::XxHash64;

use super::place::PACKS;

pub type Rows = Vec<(Key, Value)>;

const USUAL_BYTES: u64 = 256 << 10;
/// The rows of small bodies are short, and an interrupted backup goes on from the last page of them.
const USUAL_BYTES_OF_POINTERS: u64 = 64 << 10;
const LONGEST_IN_USUAL_ONES: usize = 4;

/// A page that is being filled.
#[derive(Default)]
pub struct OpenPage {
    pub bytes: Vec<u8>,
    pub last_key: Key,
}

impl OpenPage {
    /// Tells whether the page ends here.
    pub fn add(&mut self, key: &[u8], value: &[u8], is_pointer: bool) -> bool {
        let before = self.bytes.len();
        for part in [&(key.len() as u32).to_be_bytes(), &(value.len() as u32).to_be_bytes(), key, value] {
            self.bytes.extend_from_slice(part);
        }
        key.clone_into(&mut self.last_key);
        let usual = if is_pointer { USUAL_BYTES_OF_POINTERS } else { USUAL_BYTES };
        XxHash64::oneshot(0, key) % usual < (self.bytes.len() - before) as u64
            || self.bytes.len() >= usual as usize * LONGEST_IN_USUAL_ONES
    }
}

pub fn decode(mut bytes: &[u8]) -> Option<Rows> {
    let mut rows = Vec::new();
    while !bytes.is_empty() {
        let (key_length, rest) = bytes.split_first_chunk()?;
        let (value_length, rest) = rest.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u32::from_be_bytes(*key_length) as usize)?;
        let (value, rest) = rest.split_at_checked(u32::from_be_bytes(*value_length) as usize)?;
        rows.push((key.to_vec(), value.to_vec()));
        bytes = rest;
    }
    Some(rows)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PackId(pub [u8; 16]);

impl PackId {
    pub fn file(self) -> String {
        format!("{PACKS}/{}", hex::encode(self.0))
    }

    pub fn of_file(name: &str) -> Option<Self> {
        hex::FromHex::from_hex(name.rsplit('/').next()?).ok().map(Self)
    }
}

/// Where a small body is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pointer {
    pub pack: PackId,
    pub offset: u32,
    pub length: u32,
}

impl Pointer {
    pub fn encode(self) -> Value {
        [&self.pack.0[..], &self.offset.to_be_bytes(), &self.length.to_be_bytes()].concat()
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        let (pack, rest) = value.split_first_chunk()?;
        let (offset, length) = rest.split_first_chunk()?;
        let (offset, length) = (u32::from_be_bytes(*offset), u32::from_be_bytes(length.try_into().ok()?));
        (length > 0).then_some(Self { pack: PackId(*pack), offset, length })
    }

    pub fn range(self) -> Range<u64> {
        self.offset.into()..u64::from(self.offset) + u64::from(self.length)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn pages_of(numbers: impl Iterator<Item = u32>) -> BTreeSet<Vec<u8>> {
        let (mut pages, mut open) = (BTreeSet::new(), OpenPage::default());
        for number in numbers {
            if open.add(&number.to_be_bytes(), &[7; 1000], true) {
                pages.insert(std::mem::take(&mut open).bytes);
            }
        }
        pages
    }

    #[test]
    fn a_row_that_goes_changes_only_the_pages_near_it() {
        let (before, after) = (pages_of(0..5000), pages_of((0..5000).filter(|number| *number != 100)));
        assert!(before.len() > 50 && (1..=3).contains(&after.difference(&before).count()));
        let page = before.first().unwrap();
        assert_eq!(decode(page).unwrap()[0], (vec![0; 4], vec![7; 1000]));
        assert_eq!(decode(&page[..page.len() - 1]), None);
    }
}
