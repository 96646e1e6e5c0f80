//! Goes through streams in the order of their paths.

use crate::prefix::Prefix;
use crate::store::{
    Direction, Read, Snapshot, StoreError,
    kv::{StreamKey, StreamRecord},
};

const PAGE: usize = 1024;

/// Returns the records of the streams whose paths start with this text. Deleted streams are among them.
pub(super) fn streams_under<'a>(
    snapshot: &'a Snapshot,
    start: &'a str,
) -> impl Iterator<Item = Result<StreamRecord, StoreError>> {
    let read = move |after: Option<&str>| {
        snapshot.scan(StreamKey::under(start, after), Direction::Up, PAGE)
    };
    let pages = std::iter::successors(Some(read(None)), move |page| {
        Some(read(Some(&page.as_ref().ok()?.get(PAGE - 1)?.path)))
    });
    pages.flat_map(|page| match page {
        Ok(records) => records.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error)],
    })
}

/// Returns the first `limit` records past `after` that lie under one of the prefixes and whose paths
/// start with `start`. Deleted streams are among them.
pub fn page(
    snapshot: &Snapshot,
    within: &[Prefix],
    start: &str,
    after: Option<&str>,
    limit: usize,
) -> Result<Vec<StreamRecord>, StoreError> {
    let mut found = Vec::new();
    for prefix in within.iter().map(Prefix::as_str) {
        let mut below = prefix.to_owned();
        if !prefix.is_empty() && !prefix.ends_with('/') {
            below.push('/');
            if prefix.starts_with(start) && Some(prefix) > after {
                found.extend(snapshot.get(&StreamKey::new(prefix))?);
            }
        }
        let (shorter, longer) =
            if start.len() < below.len() { (start, &*below) } else { (&*below, start) };
        if longer.starts_with(shorter) {
            let keys = StreamKey::under(longer, after.filter(|after| *after >= longer));
            found.extend(snapshot.scan(keys, Direction::Up, limit)?);
        }
    }
    found.sort_by(|a, b| a.path.cmp(&b.path));
    found.dedup_by_key(|record| record.id);
    found.truncate(limit);
    Ok(found)
}
