//! Rebuilds a lost page of the catalog from its last intact version and the blocks in the store.

use std::ops::Range;

use super::{
    evict,
    upload::{Due, Job},
};
use crate::{
    archive::{Attempts, Catalog, ChainArchive, Draft, LostPage},
    chain::Chain,
    index,
    maintain::MaintainError,
    ranges::Ranges,
};

/// Puts the rebuilt page into a draft, and uploads the segments for which no entry survives. It
/// fails unless the page is complete, because readers would take a missing entry for numbers that
/// the chain skips.
pub fn rebuild(
    chain: &Chain,
    archive: &ChainArchive,
    catalog: &Catalog,
    lost: &LostPage,
    draft: &mut Draft,
) -> Result<(), MaintainError> {
    let within = Ranges::from_iter([lost.numbers.clone()]);
    let covered = catalog.covered();
    let mut due = Due {
        whole: catalog.whole.shared_with(&within),
        partial_segments: covered.without(&catalog.whole).shared_with(&within),
        first: None,
    };
    let meta = &chain.state().meta;
    let own = Ranges::from_iter(meta.final_ranges()).without(&meta.archive_only);
    if let Some(foreign) = covered.shared_with(&within).without(&own).iter().next() {
        return Err(refusal(lost, foreign));
    }

    // An earlier version may list objects that a rewind has withdrawn, or that a larger object has
    // replaced. Those entries are not kept.
    let mut kept = Vec::new();
    for entry in archive.earlier_entries(catalog, lost)? {
        let Range { start, end } = entry.numbers;
        let is_due = match due.whole.contains(start) {
            true => entry.numbers == chain.segment_of(start),
            false => due.partial_segments.contains(end - 1),
        };
        if is_due && evict::matching(chain, &entry)?.is_some() {
            due.remove(start..end);
            kept.push(entry);
        }
    }
    draft.replace_page(lost, kept);

    index::index_all(chain)?;
    while let jobs @ [_, ..] = &Job::next(chain, &due)?[..] {
        for job in jobs {
            if chain.is_evicted(job.numbers.end - 1) {
                return Err(refusal(lost, job.numbers.clone()));
            }
            draft.add(job.pack(chain, archive, &mut Attempts::default())?.packed)?;
            due.remove(job.numbers.clone());
        }
    }
    Ok(())
}

fn refusal(lost: &LostPage, Range { start, end }: Range<u64>) -> MaintainError {
    MaintainError::Refused(format!(
        "{}, and cannot be rebuilt, because this store does not hold blocks {start}..{}. Restore \
         the object, or repair it from a store that has them",
        lost.cause,
        end - 1
    ))
}
