//! Applies `--range` to the input of a backfill.

use std::ops::RangeInclusive;

use crate::ingest::{Event, IngestError, Origin, Sink, pipeline::Feed, stop::Stop};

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
