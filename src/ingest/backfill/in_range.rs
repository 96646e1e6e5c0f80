//! Applies `--range` to the input of a backfill.

use std::ops::{Range, RangeInclusive};

use super::needed::needed;
use crate::{
    chain::Chain,
    ingest::{Event, IngestError, Origin, Sink, pipeline::Feed, stop::Stop},
    ranges::{Ranges, half_open, overlap},
    store::StoreError,
};

/// The lowest and highest block numbers that were left out for being outside `--range`.
pub(super) type Outside = Option<RangeInclusive<u64>>;

/// Records that a block was left out, so that an error can say where the input's blocks are.
pub(super) fn leave_out(outside: &mut Outside, number: u64) {
    *outside = Some(match outside.take() {
        Some(known) => number.min(*known.start())..=number.max(*known.end()),
        None => number..=number,
    });
}

/// A sink that passes on only the blocks within `--range`, and no pending blocks.
pub(super) struct InRange<'a> {
    pub feed: Feed,
    pub range: RangeInclusive<u64>,
    pub outside: Outside,
    pub stop: &'a Stop,
    /// The stored blocks that are to be replaced.
    pub failing: &'a Ranges,
}

impl InRange<'_> {
    /// Returns which of these numbers are within the range and must be read from the input.
    pub fn needed(&self, chain: &Chain, numbers: Range<u64>) -> Result<Ranges, StoreError> {
        let numbers = overlap(&numbers, &half_open(&self.range));
        let mut needed = needed(chain, numbers.clone())?;
        needed.add(&self.failing.shared_with(&Ranges::from_iter([numbers])));
        Ok(needed)
    }
}

impl Sink for InRange<'_> {
    fn event(&mut self, origin: Origin, event: Event) -> Result<(), IngestError> {
        match &event {
            _ if self.stop.is_set() => Err(IngestError::Stopped),
            Event::Block(header, ..) if !self.range.contains(&header.number()) => {
                leave_out(&mut self.outside, header.number());
                Ok(())
            }
            Event::PendingBlock(..) => Ok(()),
            _ => self.feed.push(origin, event),
        }
    }
}
