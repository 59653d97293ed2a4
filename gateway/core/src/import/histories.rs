//! Turns the pages of a listing into each key's versions, oldest first.

use std::collections::BTreeMap;

use super::source::{SourcePage, SourceVersion};
use crate::{Code, Result};

/// They are held in memory, since the oldest is copied first and listed last.
const MAX_VERSIONS_OF_A_KEY: usize = 100_000;

#[derive(Default)]
pub struct Histories {
    /// Of the keys that may go on in the next page.
    unfinished: Vec<SourceVersion>,
}

pub struct Batch {
    pub histories: Vec<Vec<SourceVersion>>,
    /// A listing that goes on after this key misses nothing.
    pub last_key: Option<String>,
}

impl Histories {
    pub fn add(&mut self, page: SourcePage) -> Result<Batch> {
        // The marker may be opaque, as MinIO's is. So the page's own last entries tell which keys may go on.
        let ending = if page.versions.is_empty() { &self.unfinished } else { &page.versions };
        let last_of = |is_marker| Some(ending.iter().rfind(|version| version.is_marker == is_marker)?.key.clone());
        let open_keys = Vec::from_iter([false, true].into_iter().filter(|_| page.next.is_some()).filter_map(last_of));
        let all = std::mem::take(&mut self.unfinished).into_iter().chain(page.versions);
        let (open, whole): (Vec<_>, Vec<_>) = all.partition(|version| open_keys.contains(&version.key));
        if let Some(version) = open.get(MAX_VERSIONS_OF_A_KEY) {
            let cause = format!("{:?} has over {MAX_VERSIONS_OF_A_KEY} versions at the source", version.key);
            return Err(Code::InvalidArgument.because(cause));
        }
        self.unfinished = open;
        let last = whole.iter().rfind(|version| !version.is_marker && open_keys.iter().all(|open| version.key < *open));
        let (last_key, mut by_key) = (last.map(|version| version.key.clone()), BTreeMap::<_, Vec<_>>::new());
        whole.into_iter().for_each(|version| by_key.entry(version.key.clone()).or_default().push(version));
        Ok(Batch { histories: by_key.into_values().map(oldest_first).collect(), last_key })
    }
}

/// Some servers list a page's delete markers apart from its versions. So the two are merged by date, each in its own order.
fn oldest_first(listed: Vec<SourceVersion>) -> Vec<SourceVersion> {
    let (mut markers, mut versions): (Vec<_>, Vec<_>) =
        listed.into_iter().enumerate().partition(|(_, one)| one.is_marker);
    let age = |(position, one): &(usize, SourceVersion)| (one.is_latest, one.modified, std::cmp::Reverse(*position));
    let mut merged = Vec::new();
    while let Some((_, oldest)) = match (markers.last(), versions.last()) {
        (Some(marker), Some(version)) if age(marker) < age(version) => markers.pop(),
        _ => versions.pop().or_else(|| markers.pop()),
    } {
        merged.push(oldest);
    }
    merged.sort_by_key(|one| one.is_latest);
    merged
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::import::Marker;

    /// As `a:v1@5` or `a:m1@5`, with a `!` for the latest.
    fn page(listed: &str, next: Option<&str>) -> SourcePage {
        let version = |text: &str| {
            let ((key, _), (rest, date)) = (text.split_once(':').unwrap(), text[2..].split_once('@').unwrap());
            SourceVersion {
                key: key.into(),
                id: Some(rest.into()),
                modified: date.trim_end_matches('!').parse().unwrap(),
                is_latest: date.ends_with('!'),
                is_marker: rest.starts_with('m'),
                ..SourceVersion::default()
            }
        };
        let next = next.map(|key| Marker { key: key.into(), token: Some("t".into()) });
        SourcePage { versions: listed.split(' ').map(version).collect(), next }
    }

    fn ids(batch: &Batch) -> Vec<String> {
        let ids =
            |history: &Vec<SourceVersion>| Vec::from_iter(history.iter().flat_map(|one| one.id.clone())).join(" ");
        batch.histories.iter().map(ids).collect()
    }

    #[test]
    fn versions_and_markers_are_merged_however_they_are_listed() {
        let cases = [
            ("a:v2@5! a:m1@5 a:v1@5", "v1 m1 v2"),
            ("a:v2@7 a:v1@5 a:m2@7! a:m1@6", "v1 m1 v2 m2"),
            // The order of the listing counts for more than the dates.
            ("a:v2@4! a:v1@5", "v1 v2"),
        ];
        for (listed, order) in cases {
            assert_eq!(ids(&Histories::default().add(page(listed, None)).unwrap()), [order]);
        }
    }

    #[test]
    fn a_key_that_spans_pages_waits_for_its_oldest_version() {
        let mut histories = Histories::default();
        let first = histories.add(page("a:v1@1! b:v3@3!", Some("b[opaque]"))).unwrap();
        assert_eq!((ids(&first), first.last_key), (vec!["v1".to_owned()], Some("a".into())));
        assert!(histories.add(page("b:v2@2", Some("b"))).unwrap().histories.is_empty());
        assert_eq!(ids(&histories.add(page("b:v1@1", None)).unwrap()), ["v1 v2 v3"]);
    }

    #[test]
    fn no_listing_resumes_behind_a_key_that_waits() {
        let batch = Histories::default().add(page("a:v1@1! b:v1@1 c:v1@1! d:v1@1! b:m1@2!", Some("d"))).unwrap();
        assert_eq!((batch.histories.len(), batch.last_key), (2, Some("a".into())));
    }
}
