//! Writes a chain's canonical blocks in the formats that Firehose tools read.

mod bundles;
mod file;

use std::{
    io::Write,
    ops::{Range, RangeInclusive},
};

pub use self::file::{Compression, write_whole};
use super::{MaintainError, by_segment};
use crate::{
    archive::Projection,
    block::Header,
    chain::Chain,
    ingest::{dbin, fire},
    progress::{Progress, Unit},
    ranges::{half_open, overlap},
    store::kv::StoredBlock,
};

/// An export of a range of blocks in which none is missing.
pub struct Export<'a> {
    chain: &'a Chain,
    /// The numbers from the first block to be written to just past the last.
    pub numbers: Range<u64>,
    /// The export leaves out no block from this number on. It can be below the first block, because
    /// the chain may skip numbers or have its genesis above it.
    whole_from: u64,
    /// Whether the requested range had an upper bound.
    has_end: bool,
    /// The number after the final block, or 0 if no block is final.
    final_end: u64,
    progress: &'a Progress,
}

impl<'a> Export<'a> {
    /// Checks a requested range against the chain. An open end stands for the chain's first block
    /// or its head. Any other missing block is an error.
    pub fn new(
        chain: &'a Chain,
        range: &RangeInclusive<u64>,
        progress: &'a Progress,
    ) -> Result<Self, MaintainError> {
        let snapshot = chain.snapshot()?;
        let stored = snapshot.meta.first().zip(snapshot.meta.head());
        let stored = stored.map_or(0..0, |(first, head)| first.number()..head.number() + 1);
        let numbers = overlap(&half_open(range), &stored);
        let is_beyond = *range.end() < u64::MAX && *range.end() >= stored.end;
        if numbers.is_empty() || is_beyond {
            return Err(MaintainError::Refused(match stored.is_empty() {
                true => format!("chain {} has no blocks", chain.name()),
                false => format!("--range must be within {}..{}", stored.start, stored.end - 1),
            }));
        }
        snapshot.check_start(
            Some(*range.start()).filter(|start| *start > 0).unwrap_or(numbers.start),
        )?;
        let contiguous = snapshot.meta.contiguous_range_at(numbers.start).unwrap_or_default();
        if contiguous.end < numbers.end {
            snapshot.check_start(contiguous.end)?;
        }
        progress.begin(Some(numbers.end - numbers.start), Unit::Blocks);
        let final_end = snapshot.meta.finalized().map_or(0, |block| block.number + 1);
        let whole_from = contiguous.start.max(*range.start());
        let has_end = *range.end() < u64::MAX;
        Ok(Self { chain, numbers, whole_from, has_end, final_end, progress })
    }

    /// Returns the header to export. The highest final block in the export gets its own number as
    /// `lib`, so that an import ends with the same finality.
    fn header(&self, block: &StoredBlock) -> Header {
        let is_top = block.header.number() + 1 == self.final_end.min(self.numbers.end);
        let lib = if is_top { block.header.number() } else { block.header.valid_lib() };
        Header { lib: lib.min(self.final_end.saturating_sub(1)), ..block.header.clone() }
    }

    /// Exports the blocks as FIRE lines.
    pub fn fire(&self, out: &mut impl Write) -> Result<(), MaintainError> {
        let failed = || MaintainError::io("write the output");
        let record = &self.chain.state().record;
        let payload_type = dbin::real_name(record.payload_type.as_deref().unwrap_or_default());
        fire::write_init(out, payload_type).map_err(failed())?;
        let mut prefetcher = self.chain.prefetcher(Projection::PAYLOAD, self.numbers.end);
        for (numbers, blocks) in by_segment(self.chain, self.numbers.clone()) {
            for block in blocks? {
                prefetcher.reach(block.header.number());
                let payload = self.chain.stored_payload(&block)?;
                fire::write_block(out, &self.header(&block), &payload).map_err(failed())?;
            }
            self.progress.advance(numbers.end - numbers.start);
        }
        Ok(())
    }
}
