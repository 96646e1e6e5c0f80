//! Checks the canonical blocks of one segment, and all that is derived from them.

use rayon::prelude::*;

use super::{Fault, FaultKind};
use crate::{
    archive::Projection,
    block::Header,
    chain::{Chain, kind::encode_rows, manifest},
    index,
    store::{
        Batch, Direction, Read, StoreError,
        kv::{RowsKey, SegmentKey, StoredBlock},
    },
};

const BLOCKS_AT_ONCE: usize = 32;

/// Returns the faults in one segment. Damage is reported as a fault, so an error means that the
/// check itself could not go on, as when the archive is unreachable or a repair cannot be written.
pub fn check(
    chain: &Chain,
    blocks: &[StoredBlock],
    repair: bool,
) -> Result<Vec<Fault>, StoreError> {
    let Some(first) = blocks.first().map(|block| &block.header) else { return Ok(Vec::new()) };
    let meta = &chain.state().meta;
    let mut faults = Vec::new();
    let below = chain.snapshot()?.blocks(0..first.number(), Direction::Down, 1);
    let mut parent = below.map_or(Some(first.parent.clone()), |mut b| b.pop().map(|b| b.header.id));
    let numbers = chain.segment_of(first.number());
    let mut prefetcher = chain.prefetcher(Projection::ALL, numbers.end);
    for some in blocks.chunks(BLOCKS_AT_ONCE) {
        prefetcher.reach(some[0].header.number());
        let found: Vec<_> = some.par_iter().map(|block| check_data(chain, block, repair)).collect();
        for (header, found) in some.iter().map(|block| &block.header).zip(found) {
            let is_bottom = meta.base_parents().any(|base| *base == header.parent)
                || meta.first() == Some(header);
            if parent.replace(header.id.clone()).as_ref() != Some(&header.parent) && !is_bottom {
                let cause = format!("parent {} is not the block before it", header.parent);
                faults.push(fault_in(header, FaultKind::Links, cause));
            }
            faults.extend(found?);
        }
    }

    // An archived index is checked with the rest of its object.
    if !meta.extent.sealed.contains(numbers.start) || chain.is_evicted(first.number()) {
        return Ok(faults);
    }
    let is_sound = faults.iter().all(|fault| fault.is_repaired);
    let snapshot = chain.store.snapshot();
    let mut batch = Batch::default();
    let mut fault = |kind, cause: &str| {
        let fault = Fault::new(kind, numbers.start..=numbers.end - 1, cause);
        faults.push(Fault { is_repaired: repair && is_sound, ..fault });
    };
    let key = SegmentKey(chain.key, numbers.start);
    let expected = manifest(blocks);
    if let Some(expected) =
        expected.filter(|it| snapshot.get(&key).ok().flatten().as_ref() != Some(it))
    {
        fault(FaultKind::Manifest, "it does not match the blocks");
        batch.put(&key, &expected);
    }
    // The index is built from the rows, so it can be checked only if they are right.
    if is_sound && chain.indexed()?.contains(numbers.start) {
        let built = index::build(chain, numbers.clone())?;
        if built.is_stored(chain) != Ok(true) {
            fault(FaultKind::Index, "it does not match the payloads");
            built.stage(chain, &mut batch);
        }
    }
    if repair && is_sound && !batch.is_empty() {
        chain.store.commit(batch)?;
    }
    Ok(faults)
}

/// A fault starts just above the parent, so that faults merge across numbers that the chain skips.
fn fault_in(header: &Header, kind: FaultKind, cause: String) -> Fault {
    let start = if header.is_genesis() { header.number() } else { header.parent.number + 1 };
    Fault::new(kind, start..=header.number(), cause)
}

/// Returns the faults in a block's payload and rows.
fn check_data(chain: &Chain, block: &StoredBlock, repair: bool) -> Result<Vec<Fault>, StoreError> {
    let fault = |kind, cause| fault_in(&block.header, kind, cause);
    let payload = match chain.stored_payload(block) {
        Err(error @ StoreError::Transient(_)) => return Err(error),
        Err(error) => return Ok(vec![fault(FaultKind::Payloads, error.to_string())]),
        Ok(payload) => payload,
    };
    let content = chain.kind().check(&block.header, &payload).err();
    let mut faults = Vec::from_iter(content.map(|cause| fault(FaultKind::Content, cause)));
    if let Some(cause) = wrong_rows(chain, block, chain.kind().derive_rows(payload.clone())) {
        if repair {
            rewrite_rows(chain, block, payload)?;
        }
        faults.push(Fault { is_repaired: repair, ..fault(FaultKind::Rows, cause) });
    }
    Ok(faults)
}

/// Compares a block's stored rows with the expected ones, and describes the first difference.
fn wrong_rows(
    chain: &Chain,
    block: &StoredBlock,
    expected: impl IntoIterator<Item = Vec<u8>>,
) -> Option<String> {
    (0..).zip(expected).find_map(|(column, rows)| {
        match chain.stored_rows(&block.header.id, column) {
            Err(error) => Some(error.to_string()),
            Ok(stored) if rows.is_empty() || stored.as_ref() == Some(&rows) => None,
            Ok(None) if chain.is_optional(column) => None,
            Ok(None) => Some("they are missing".to_owned()),
            Ok(Some(_)) => Some("they do not match the payload".to_owned()),
        }
    })
}

fn rewrite_rows(
    chain: &Chain,
    block: &StoredBlock,
    payload: bytes::Bytes,
) -> Result<(), StoreError> {
    let derived = encode_rows(chain.kind(), payload);
    let mut batch = Batch::default();
    for (column, rows) in derived.map_err(StoreError::io("compress rows"))? {
        batch.put(&RowsKey(chain.key, column, block.header.id.clone()), &rows);
    }
    chain.store.commit(batch)
}
