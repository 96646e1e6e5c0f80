//! The offline tools' work on archived segments: checking them, copying them back into the store,
//! and withdrawing them from the catalog.

use std::ops::Range;

use super::{
    agree::agree,
    evict, pages,
    upload::{self, Job},
};
use crate::{
    archive::{Attempts, ChainArchive, Entry, Projection},
    chain::{Chain, Compressor, kind::encode_rows},
    index,
    maintain::{
        MaintainError, by_segment,
        verify::{Bookmark, Fault, FaultKind, Part},
    },
    progress::{Progress, Unit},
    ranges::{Ranges, overlap},
    store::{
        Batch, Read, StoreError,
        kv::{CompactedKey, IndexedKey, PayloadKey, RowsKey},
    },
};

const BATCH_BYTES: usize = 32 << 20;
/// A rewind may lose the race for a generation to the last write of a node that has just stopped.
const WITHDRAWAL_ATTEMPTS: usize = 2;

fn raced() -> MaintainError {
    MaintainError::Refused(
        "another node is writing to the archive. Stop it, and run this again".into(),
    )
}

/// Reads every archived object with any of these numbers, and returns the faults.
///
/// With `repair`, a lost page of the catalog is rebuilt, damaged local payloads are restored from
/// an intact object, and a damaged object is uploaded again. If that object held the only copy of
/// some payloads, the rest of its segment is left in the store, where a backfill can complete it.
pub fn check(
    chain: &Chain,
    numbers: &Range<u64>,
    repair: bool,
    bookmark: &Bookmark,
    progress: &Progress,
) -> Vec<Fault> {
    let mut faults = Vec::new();
    if let Some(Err(error)) = chain
        .archive
        .as_ref()
        .map(|archive| check_all(chain, archive, numbers, repair, bookmark, progress, &mut faults))
    {
        let numbers = 0..=chain.state().meta.finalized().map_or(0, |block| block.number);
        faults.push(Fault::new(FaultKind::Catalog, numbers, error));
    }
    faults
}

fn check_all(
    chain: &Chain,
    archive: &ChainArchive,
    numbers: &Range<u64>,
    repair: bool,
    bookmark: &Bookmark,
    progress: &Progress,
    faults: &mut Vec<Fault>,
) -> Result<(), MaintainError> {
    if !check_pages(chain, archive, repair, faults)? {
        return Ok(());
    }
    let catalog = archive.load()?;
    let may_repair = agree(chain, archive, &catalog)? && repair && !chain.is_replica();
    let part = Part::Archive(chain.name());
    // A repair needs the sound objects too, to restore damaged payloads from them.
    let sound = Some(bookmark.begin(part, numbers)).filter(|_| !repair);
    let wanted = Ranges::from_iter([numbers.clone()]).without(&sound.unwrap_or_default());
    progress.begin(Some(wanted.shared_with(&catalog.covered()).count()), Unit::Blocks);
    for entry in wanted.iter().flat_map(|numbers| archive.entries(&catalog, numbers)) {
        let entry = entry?;
        let meta = &chain.state().meta;
        let Range { start, end } = entry.numbers;
        let may_repair = may_repair
            && meta.final_ranges().any(|it| it.contains(&start) && end <= it.end)
            && meta.archive_only.from(start).is_none_or(|it| end <= it.start);
        match archive.check(&entry) {
            Err(error @ StoreError::Corrupt(_)) => {
                let is_repaired = may_repair && replace(chain, archive, &entry.numbers)?;
                faults.push(Fault {
                    is_repaired,
                    ..Fault::new(FaultKind::Archive, start..=end - 1, error)
                });
            }
            Ok(()) if may_repair && catalog.whole.contains(start) => {
                faults.extend(restore(chain, archive, &entry)?)
            }
            checked => checked?,
        }
        progress.advance(end - start);
        if faults.is_empty() {
            bookmark.note_sound(part, start..end);
        }
    }
    Ok(())
}

/// Checks the catalog's pages, and rebuilds the lost ones if it may. It returns whether every page
/// can now be read.
fn check_pages(
    chain: &Chain,
    archive: &ChainArchive,
    repair: bool,
    faults: &mut Vec<Fault>,
) -> Result<bool, MaintainError> {
    let catalog = archive.load()?;
    let lost = archive.lost_pages(&catalog)?;
    if lost.is_empty() {
        return Ok(true);
    }
    let is_repaired = repair && !chain.is_replica() && agree(chain, archive, &catalog)?;
    if is_repaired {
        let mut draft = archive.draft(&catalog);
        for page in &lost {
            pages::rebuild(chain, archive, &catalog, page, &mut draft)?;
        }
        draft.publish()?.ok_or_else(raced)?;
    }
    let covered = catalog.covered();
    for page in lost {
        let listed = covered.shared_with(&Ranges::from_iter([page.numbers.clone()]));
        let start = listed.iter().next().map_or(page.numbers.start, |lowest| lowest.start);
        let end = listed.iter().next_back().map_or(page.numbers.end, |highest| highest.end);
        let fault = Fault::new(FaultKind::Archive, start..=end - 1, page.cause);
        faults.push(Fault { is_repaired, ..fault });
    }
    Ok(is_repaired)
}

/// Copies a segment from its intact object if the store's own copy is damaged, and returns the
/// fault that this repaired.
fn restore(
    chain: &Chain,
    archive: &ChainArchive,
    entry: &Entry,
) -> Result<Option<Fault>, MaintainError> {
    let Range { start, end } = entry.numbers;
    if chain.is_evicted(start) {
        return Ok(None);
    }
    let Some(blocks) = evict::matching(chain, entry)? else {
        return Ok(None);
    };
    let Some(error) = blocks.iter().find_map(|block| chain.stored_payload(block).err()) else {
        return Ok(None);
    };
    evict::evict(chain, start..end, &blocks)?;
    bring_back(chain, archive, start..end, false)?;
    Ok(Some(Fault { is_repaired: true, ..Fault::new(FaultKind::Payloads, start..=end - 1, error) }))
}

/// Uploads and publishes a new object in place of a damaged one. It returns `false` if the store
/// lacks intact data to make one from.
fn replace(
    chain: &Chain,
    archive: &ChainArchive,
    numbers: &Range<u64>,
) -> Result<bool, MaintainError> {
    if chain.is_evicted(numbers.start) {
        bring_back(chain, archive, numbers.clone(), true)?;
    }
    let segment = chain.segment_of(numbers.start);
    let job = Job { numbers: numbers.clone(), whole: (*numbers == segment).then_some(segment) };
    match index::index_all(chain).and_then(|()| job.pack(chain, archive, &mut Attempts::default()))
    {
        Err(StoreError::Corrupt(_)) => Ok(false),
        ready => upload::publish(chain, archive, &*archive.load()?, &[ready?])?
            .map(|_| true)
            .ok_or_else(raced),
    }
}

/// Copies evicted segments back into the store, where they must be indexed and compacted again.
/// With `is_damaged`, payloads that the archive has lost are left out instead of causing an error.
fn bring_back(
    chain: &Chain,
    archive: &ChainArchive,
    numbers: Range<u64>,
    is_damaged: bool,
) -> Result<(), MaintainError> {
    let failed = || MaintainError::io("compress a payload");
    let mut compressor = Compressor::new().map_err(failed())?;
    let key = chain.key;
    let mut prefetcher = chain.prefetcher(Projection::PAYLOAD, numbers.end);
    // Only a repair needs the catalog, to skip objects that are missing or truncated.
    let catalog = is_damaged.then(|| archive.load()).transpose()?;
    for (covered, blocks) in by_segment(chain, numbers) {
        let blocks = blocks?;
        let mut batch = Batch::default();
        let entry = catalog.as_ref().and_then(|it| archive.entries(it, covered.clone()).next());
        let is_gone = entry.map(|entry| archive.is_cut_short(&entry?)).transpose()? == Some(true);
        for block in blocks.iter().filter(|_| !is_gone) {
            let id = &block.header.id;
            prefetcher.reach(id.number);
            let payload = match chain.stored_payload(block) {
                Err(StoreError::Corrupt(_)) if is_damaged => continue,
                payload => payload?,
            };
            batch.put(
                &PayloadKey(key, id.clone()),
                &compressor.compress(&payload).map_err(failed())?.frame,
            );
            for (column, rows) in encode_rows(chain.kind(), payload).map_err(failed())? {
                batch.put(&RowsKey(key, column, id.clone()), &rows);
            }
            if batch.size() > BATCH_BYTES {
                chain.store.check_room(batch.size())?;
                chain.store.commit(std::mem::take(&mut batch))?;
            }
        }
        let snapshot = chain.store.snapshot();
        let indexed = snapshot.get(&IndexedKey(key))?;
        let compacted = snapshot.get(&CompactedKey(key))?;
        let [mut indexed, mut compacted] = [indexed, compacted].map(Option::unwrap_or_default);
        let mut record = (*chain.archived()).clone();
        for ranges in [&mut indexed, &mut compacted, &mut record.evicted] {
            ranges.remove(covered.clone());
        }
        batch.put(&IndexedKey(key), &indexed);
        batch.put(&CompactedKey(key), &compacted);
        chain.save_archived(record, batch)?;
    }
    Ok(())
}

/// Copies the evicted segments that hold any of these numbers back into the store.
pub fn make_local(chain: &Chain, numbers: &Ranges) -> Result<(), MaintainError> {
    let Some(archive) = &chain.archive else { return Ok(()) };
    let evicted = numbers.widened(chain.segment_of(0).end).shared_with(&chain.archived().evicted);
    evicted.iter().try_for_each(|numbers| bring_back(chain, archive, numbers, false))
}

/// Uploads a new object for each archived one that holds any of these numbers with another payload
/// than the store. Returns whether any of the numbers is archived.
pub fn upload_again(chain: &Chain, numbers: &Ranges) -> Result<bool, MaintainError> {
    let Some(archive) = chain.archive.as_ref().filter(|_| !numbers.is_empty()) else {
        return Ok(false);
    };
    let catalog = archive.load()?;
    let archived = numbers.shared_with(&catalog.covered());
    if archived.is_empty() || !agree(chain, archive, &catalog)? {
        return Ok(false);
    }
    for segments in archived.widened(chain.segment_of(0).end).iter() {
        for entry in archive.entries(&catalog, segments) {
            let entry = entry?;
            let has_any =
                numbers.from(entry.numbers.start).is_some_and(|it| it.start < entry.numbers.end);
            if has_any
                && evict::matching(chain, &entry)?.is_none()
                && !replace(chain, archive, &entry.numbers)?
            {
                let start = entry.numbers.start;
                return Err(MaintainError::Refused(format!(
                    "the segment at block {start} has a damaged block, so it cannot be archived again. Run: {}",
                    chain.state().command("verify")
                )));
            }
        }
    }
    Ok(true)
}

/// Refuses a rewind to this number on a replica, or if it would reach archive-only blocks. Only the
/// node that uploaded blocks may withdraw them.
pub fn check_rewind(chain: &Chain, number: u64) -> Result<(), MaintainError> {
    let start = chain.segment_of(number + 1).start.min(number);
    if chain.is_replica() || chain.state().meta.archive_only.from(start).is_some() {
        return Err(MaintainError::Refused(
            "those blocks came to this store from the archive. Rewind the node that uploaded them, and \
             start its replicas again in empty folders".into(),
        ));
    }
    Ok(())
}

/// Prepares the archive for a rewind to this number. It copies the affected segments back into the
/// store, removes them from the catalog, and returns whether the catalog had any.
pub fn truncate(chain: &Chain, number: u64) -> Result<bool, MaintainError> {
    let Some(archive) = &chain.archive else { return Ok(false) };
    let start = chain.segment_of(number + 1).start;
    for evicted in chain
        .archived()
        .evicted
        .iter()
        .map(|it| overlap(&it, &(start..u64::MAX)))
        .filter(|it| !it.is_empty())
    {
        bring_back(chain, archive, evicted, false)?;
    }
    for _ in 0..WITHDRAWAL_ATTEMPTS {
        if let Some(had_any) = withdraw(chain, archive, number)? {
            return Ok(had_any);
        }
    }
    Err(raced())
}

/// Withdraws what the archive holds that was derived from the payloads of these blocks, because other
/// payloads may come to have their hashes.
pub fn forget_derived(archive: &ChainArchive, numbers: &Ranges) -> Result<(), StoreError> {
    index::runs::withdraw(archive, numbers)?;
    archive.forget_views()
}

/// Publishes a catalog without the segments that a rewind to this number affects. It returns
/// whether the catalog had any, or `None` if another writer got in first.
fn withdraw(
    chain: &Chain,
    archive: &ChainArchive,
    number: u64,
) -> Result<Option<bool>, MaintainError> {
    let catalog = archive.load()?;
    let is_ours = match agree(chain, archive, &catalog) {
        Err(MaintainError::Refused(_)) => false,
        is_proven => is_proven?,
    };
    let has_any = catalog.held().from(number + 1).is_some();
    // The stopped node's last write of a catalog with these blocks may still be in flight. Taking
    // that generation, even with nothing changed, makes the write fail.
    let may_get_any = chain.state().meta.finalized().is_some_and(|block| block.number > number);
    if !is_ours || !(has_any || may_get_any) {
        return Ok(Some(false));
    }
    let mut draft = archive.draft(&catalog);
    draft.catalog.segment_size = chain.segment_of(0).end;
    if has_any {
        forget_derived(archive, &(chain.segment_of(number + 1).start..u64::MAX).into())?;
        draft.truncate(chain.segment_of(number + 1).start)?;
        let mut record = (*chain.archived()).clone();
        let end = draft.catalog.whole.iter().next_back().map_or(0, |it| it.end);
        record.published = draft.catalog.covered();
        record.evicted.remove(end..u64::MAX);
        chain.save_archived(record, Batch::default())?;
    }
    Ok(draft.publish()?.map(|_| has_any))
}
