//! Reads everything that a chain has stored, and lists what is wrong with it.

mod bookmark;
mod proofs;
mod segment;

use std::{
    fmt,
    ops::{Range, RangeInclusive},
};

use rayon::prelude::*;

pub use self::{
    bookmark::{Bookmark, Part},
    proofs::{Audit, audit},
};
use super::by_segment;
use crate::{
    chain::Chain,
    index::{self, runs},
    progress::{Progress, Unit},
    ranges::{Ranges, overlap, span},
    store::{
        StoreError,
        kv::{RunIndex, Sequence, Standing},
    },
};

const SEGMENTS_AT_ONCE: usize = 16;
const ENTRIES_AT_ONCE: u64 = 10_000;

/// Which of a chain's data a fault is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    Headers,
    /// A block does not link to the one before it, or the chain's records name a block that is not
    /// canonical.
    Links,
    Payloads,
    /// A payload is stored as it arrived, but it fails the checks of the chain's kind.
    Content,
    Rows,
    Manifest,
    Index,
    Runs(RunIndex),
    /// A side block's header or payload cannot be read.
    Orphans,
    Journal,
    /// A segment object or a page of the catalog is missing or damaged.
    Archive,
    /// The check of the archive could not be completed, for example because its catalog is
    /// unreadable or holds another history.
    Catalog,
}

impl FaultKind {
    /// Whether the faulty data can be derived again from the stored blocks.
    pub fn is_derived(self) -> bool {
        matches!(self, Self::Rows | Self::Manifest | Self::Index | Self::Runs(_))
    }
}

/// Something that is wrong with a range of blocks or journal entries.
#[derive(Debug)]
pub struct Fault {
    pub kind: FaultKind,
    /// The block numbers, or for a fault in the journal, the sequence numbers.
    pub numbers: RangeInclusive<u64>,
    /// What was wrong with the first of them.
    pub cause: String,
    pub is_repaired: bool,
}

impl Fault {
    pub(super) fn new(kind: FaultKind, numbers: RangeInclusive<u64>, cause: impl ToString) -> Self {
        Self { kind, numbers, cause: cause.to_string(), is_repaired: false }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers = span(&self.numbers);
        let cause = &self.cause;
        let what = match self.kind {
            FaultKind::Headers => "headers of blocks",
            FaultKind::Links => "parent links of blocks",
            FaultKind::Payloads => "payloads of blocks",
            FaultKind::Content => "content of blocks",
            FaultKind::Rows => "rows of blocks",
            FaultKind::Manifest => "manifest of blocks",
            FaultKind::Index => "index of blocks",
            FaultKind::Runs(RunIndex::Hashes) => "hash index of blocks",
            FaultKind::Runs(RunIndex::Summary) => "index summary of blocks",
            FaultKind::Orphans => "orphaned or waiting blocks",
            FaultKind::Journal => "journal entries",
            FaultKind::Archive => "archived blocks",
            FaultKind::Catalog => "the archive of blocks",
        };
        write!(f, "{what} {numbers}: {cause}")
    }
}

#[derive(Debug, Default)]
pub struct Findings {
    /// How many canonical blocks were checked.
    pub blocks: u64,
    /// The numbers that were left out, because an earlier run had checked them.
    pub left_out: Ranges,
    /// Faults of the same kind in adjacent ranges are merged into one.
    pub faults: Vec<Fault>,
}

impl Findings {
    fn add(&mut self, fault: Fault) {
        let last = self.faults.iter_mut().rfind(|last| last.kind == fault.kind);
        match last.filter(|last| last.is_repaired == fault.is_repaired) {
            Some(last) if last.numbers.end() + 1 >= *fault.numbers.start() => {
                last.numbers = *last.numbers.start()..=*fault.numbers.end().max(last.numbers.end());
            }
            _ => self.faults.push(fault),
        }
    }
}

/// Checks a chain's canonical blocks and side blocks in a range of whole segments, and its journal
/// if that range is everything. With `repair`, derived data that is wrong or not built yet is
/// written again.
pub fn verify(
    chain: &Chain,
    numbers: &Range<u64>,
    repair: bool,
    bookmark: &Bookmark,
    progress: &Progress,
) -> Result<Findings, StoreError> {
    let meta = &chain.state().meta;
    let part = Part::Blocks(chain.name());
    let mut findings = Findings { left_out: bookmark.begin(part, numbers), ..Findings::default() };
    let first = meta.first().map_or(0, |first| first.number());
    let wanted =
        Ranges::from_iter([overlap(&(first..u64::MAX), numbers)]).without(&findings.left_out);
    // Each range comes with whether its last number must be that of a block.
    let mut ranges = Vec::new();
    for all in meta.contiguous_ranges() {
        let some = wanted.shared_with(&all.clone().into());
        ranges.extend(some.iter().map(|it| (it.end == all.end && it.end < numbers.end, it)));
    }
    progress
        .begin(Some(ranges.iter().map(|(_, range)| range.end - range.start).sum()), Unit::Blocks);
    for (ends_with_block, range) in ranges {
        let mut segments = by_segment(chain, range.clone()).peekable();
        let mut top = None;
        while segments.peek().is_some() {
            let some: Vec<_> = segments.by_ref().take(SEGMENTS_AT_ONCE).collect();
            let check = |(numbers, blocks): &(Range<u64>, Result<Vec<_>, _>)| {
                progress.advance(numbers.end - numbers.start);
                match blocks {
                    Ok(blocks) => segment::check(chain, blocks, repair),
                    Err(error) => Ok(vec![Fault::new(
                        FaultKind::Headers,
                        numbers.start..=numbers.end - 1,
                        error,
                    )]),
                }
            };
            let faults: Vec<_> = some.par_iter().map(check).collect::<Result<_, _>>()?;
            faults.into_iter().flatten().for_each(|fault| findings.add(fault));
            for (numbers, blocks) in some {
                findings.blocks += blocks.as_ref().map_or(0, Vec::len) as u64;
                top = blocks.map_or(Some(numbers.end - 1), |b| Some(b.last()?.header.number()));
            }
            // The last segment of a range may gain blocks, so a later run checks it again.
            if let Some((next, _)) = segments.peek().filter(|_| findings.faults.is_empty()) {
                bookmark.note_sound(part, range.start..next.start);
            }
        }
        if ends_with_block && top != Some(range.end - 1) {
            let numbers = top.map_or(range.start, |top| top + 1)..=range.end - 1;
            findings.add(Fault::new(FaultKind::Headers, numbers, "they are missing"));
        }
    }
    check_meta(chain, &mut findings)?;
    check_side_blocks(chain, numbers, &mut findings)?;
    for index in RunIndex::ALL {
        check_runs(chain, index, numbers, repair, &mut findings)?;
    }
    if *numbers == (0..u64::MAX) {
        check_journal(chain, &mut findings)?;
    }
    if repair && findings.faults.iter().all(|fault| fault.is_repaired) {
        index::index_all(chain)?;
        runs::finish(
            chain,
            &Ranges::from_iter([numbers.clone()]).without(&chain.archived().evicted),
        )?;
    }
    Ok(findings)
}

/// Checks that the blocks which the chain's metadata names are stored as canonical. They are the
/// first block, the head, the final block and the block below each hole.
fn check_meta(chain: &Chain, findings: &mut Findings) -> Result<(), StoreError> {
    let snapshot = chain.snapshot()?;
    let ends =
        snapshot.meta.first().into_iter().chain(snapshot.meta.head()).map(|header| &header.id);
    let holes = snapshot.meta.coverage.holes.iter().map(|hole| &hole.below);
    for id in ends.chain(holes).chain(snapshot.meta.finalized()) {
        if snapshot.is_canonical(id) == Ok(false) {
            let cause = format!("block {id} is recorded as canonical, but is not stored so");
            findings.faults.push(Fault::new(FaultKind::Links, id.number..=id.number, cause));
        }
    }
    Ok(())
}

/// A run that is wrong is repaired by deleting it, because its blocks are then indexed again.
fn check_runs(
    chain: &Chain,
    index: RunIndex,
    numbers: &Range<u64>,
    repair: bool,
    findings: &mut Findings,
) -> Result<(), StoreError> {
    // Damaged headers would only be reported again.
    if findings.faults.iter().any(|fault| fault.kind == FaultKind::Headers) {
        return Ok(());
    }
    let all = 0..=chain.state().meta.head().map_or(0, |head| head.number());
    let faults = match runs::check(chain, index, numbers) {
        Ok(wrong) => wrong
            .into_iter()
            .map(|(run, cause)| (Some(run.id), run.span.start..=run.last.number, cause))
            .collect(),
        Err(error @ StoreError::Corrupt(_)) => vec![(None, all, error.to_string())],
        Err(error) => return Err(error),
    };
    for (id, numbers, cause) in faults {
        if repair {
            runs::discard(chain, index, id)?;
        }
        findings.add(Fault {
            is_repaired: repair,
            ..Fault::new(FaultKind::Runs(index), numbers, cause)
        });
    }
    Ok(())
}

fn check_side_blocks(
    chain: &Chain,
    numbers: &Range<u64>,
    findings: &mut Findings,
) -> Result<(), StoreError> {
    let snapshot = chain.snapshot()?;
    let mut number = 0;
    for side_block in snapshot.side_blocks(numbers.clone()) {
        let checked = side_block.and_then(|side_block| {
            number = side_block.block.header.number();
            match side_block.standing {
                Standing::Dropped => Ok(()),
                Standing::Waiting | Standing::Linked => {
                    chain.stored_payload(&side_block.block).map(drop)
                }
            }
        });
        if let Err(error) = checked {
            findings.add(Fault::new(FaultKind::Orphans, number..=number, error));
        }
    }
    Ok(())
}

fn check_journal(chain: &Chain, findings: &mut Findings) -> Result<(), StoreError> {
    let snapshot = chain.snapshot()?;
    let start = snapshot.meta.coverage.journal_start.0;
    let end = snapshot.meta.extent.journal_end.0;
    for start in (start..end).step_by(ENTRIES_AT_ONCE as usize) {
        let end = end.min(start + ENTRIES_AT_ONCE);
        if let Err(error) = snapshot.journal(Sequence(start)..Sequence(end)) {
            findings.add(Fault::new(FaultKind::Journal, start..=end - 1, error));
        }
    }
    Ok(())
}
