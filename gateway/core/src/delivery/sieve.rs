//! Reads the rows of one part of a shard, which lie among those of its other parts.

use bucketbell_store::{Key, KeyRange, Value};

use super::rows::Part;
use crate::Result;
use crate::model::KeyHash;
use crate::storage::{Reader, Walk};

/// More than can have one time in a schedule, so that a reader who goes on by time always gets further.
const MOST_STEPPED_OVER: usize = 8192;

pub struct Sifted {
    pub rows: Vec<(Key, Value)>,
    /// The last row that was looked at, if the range may go on behind it.
    pub stopped_at: Option<Key>,
}

/// The first rows of the part in `range`, up to `limit`.
pub async fn sift(
    reader: &Reader,
    part: Part,
    range: KeyRange,
    limit: usize,
    key_of: impl Fn(&Key, &Value) -> Result<KeyHash>,
) -> Result<Sifted> {
    if part == Part::WHOLE {
        let rows = reader.scan_raw(range, limit).await?;
        let stopped_at = rows.last().filter(|_| rows.len() == limit).map(|(last, _)| last.clone());
        return Ok(Sifted { rows, stopped_at });
    }
    let (mut walk, mut rows, mut stepped_over) =
        (Walk::new(reader, range, limit * usize::from(part.of)), Vec::new(), 0);
    loop {
        walk.fill().await?;
        let Some((row, value)) = walk.pop() else { return Ok(Sifted { rows, stopped_at: None }) };
        if part.holds(key_of(&row, &value)?) {
            rows.push((row.clone(), value));
        } else {
            stepped_over += 1;
        }
        if rows.len() == limit || stepped_over == MOST_STEPPED_OVER {
            return Ok(Sifted { rows, stopped_at: Some(row) });
        }
    }
}
