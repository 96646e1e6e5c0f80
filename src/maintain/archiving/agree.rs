//! Checks that a chain and an archive's catalog hold the same history.

use std::ops::Range;

use crate::{
    archive::{Catalog, ChainArchive, ContiguousRange},
    block::BlockRef,
    chain::{Chain, ChainSnapshot},
    maintain::MaintainError,
    ranges::overlap,
    store::Direction,
};

fn refusal(chain: &Chain, cause: impl std::fmt::Display) -> MaintainError {
    let remedy = match chain.is_replica() {
        true => "Start this replica again in an empty --data-dir",
        false => "Nothing is uploaded. Give this node an --archive of its own",
    };
    MaintainError::Refused(format!("the archive holds another history: {cause}. {remedy}"))
}

/// Fails if the segment size, the chain id or the payload type differs. The last two are compared
/// only if both sides know them.
pub fn check_settings(chain: &Chain, catalog: &Catalog) -> Result<(), MaintainError> {
    let own = &chain.state().record;
    let differing = [
        ("segment size", own.segment_size != catalog.segment_size),
        ("chain id", own.chain_id.zip(catalog.chain_id).is_some_and(|(a, b)| a != b)),
        (
            "payload type",
            own.payload_type
                .as_ref()
                .zip(catalog.payload_type.as_ref())
                .is_some_and(|(a, b)| a != b),
        ),
    ];
    let found = differing.iter().find(|(_, differs)| *differs);
    found.map_or(Ok(()), |(setting, _)| Err(refusal(chain, format_args!("its {setting} differs"))))
}

/// Fails if the chain and the catalog contradict each other. Otherwise it returns whether a block
/// hash proves that they are one history. There is no such proof if their final blocks neither
/// overlap nor touch. An empty catalog counts as proven.
pub fn agree(
    chain: &Chain,
    archive: &ChainArchive,
    catalog: &Catalog,
) -> Result<bool, MaintainError> {
    let held = catalog.held();
    if let Some(Range { start, end }) = chain.archived().evicted.without(&held).iter().next() {
        return Err(MaintainError::Refused(format!(
            "the archive lacks blocks {start}..{}, which this node holds only there. Check \
             --archive. If the primary was rewound, start its replicas again in empty folders",
            end - 1
        )));
    }
    if catalog.contiguous_ranges.is_empty() {
        return Ok(true);
    }
    check_settings(chain, catalog)?;
    if !archive.has_trusted_block(catalog)? {
        return Err(refusal(chain, "it no longer has the block that this node started from"));
    }
    let snapshot = chain.snapshot()?;
    let mut is_proven = false;
    for own in snapshot.meta.final_ranges() {
        for archived in &catalog.contiguous_ranges {
            let Some([ours, theirs]) = shared_block(&snapshot, &own, archive, catalog, archived)?
            else {
                continue;
            };
            if ours.hash != theirs.hash {
                return Err(refusal(
                    chain,
                    format_args!("it has block {theirs} where this node has {ours}"),
                ));
            }
            is_proven = true;
        }
    }
    Ok(is_proven)
}

/// Returns the error for when there is something to upload, but [`agree`] found no proof.
pub fn unproven(chain: &Chain, catalog: &Catalog) -> MaintainError {
    let top = catalog.contiguous_ranges.last().map_or(0, |top| top.last.header.number());
    MaintainError::Refused(format!(
        "this node shares no final block with the archive, so nothing shows that they are one \
         history, and nothing is uploaded. Give it an --archive of its own, or run: {}",
        chain.state().backfill_command(&(top..=top))
    ))
}

/// Finds the highest block that both a local range and an archived range refer to, and returns the
/// local and the archived reference. If the hashes are equal, so are all the blocks below.
fn shared_block(
    snapshot: &ChainSnapshot,
    own: &Range<u64>,
    archive: &ChainArchive,
    catalog: &Catalog,
    archived: &ContiguousRange,
) -> Result<Option<[BlockRef; 2]>, MaintainError> {
    let numbers = archived.numbers();
    let top = &archived.last.header.id;
    let end =
        |numbers, direction| Ok::<_, MaintainError>(snapshot.blocks(numbers, direction, 1)?.pop());
    if own.start == numbers.end {
        return Ok(end(own.clone(), Direction::Up)?.map(|ours| [ours.header.parent, top.clone()]));
    }
    if own.end == numbers.start {
        let ours = end(own.clone(), Direction::Down)?;
        return Ok(ours.map(|ours| [ours.header.id, archived.first.parent.clone()]));
    }
    let common = overlap(own, &numbers);
    let Some(ours) = end(common.clone(), Direction::Down)? else { return Ok(None) };
    let theirs = match common.contains(&top.number) {
        true => Some(top.clone()),
        false => archive
            .blocks_in(catalog, common, Direction::Down, 1)?
            .pop()
            .map(|theirs| theirs.header.id),
    };
    Ok(Some([ours.header.id, theirs.unwrap_or_else(|| archived.first.parent.clone())]))
}
