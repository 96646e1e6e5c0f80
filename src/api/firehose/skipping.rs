//! Which blocks with no match a filtered stream leaves out.
//!
//! Only final history is ever left out, and clients rely on getting some of that too. graph-node checks
//! that the first block is the child of its last one, and reverts its data if it is not.

use std::time::{Duration, Instant};

use super::{request::StreamRequest, start::Start};
use crate::{chain::ChainSnapshot, store::StoreError};

/// After this long with nothing to send, a block is sent so that the client gets a newer cursor.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(30);

pub struct Skipping {
    /// The numbers of the blocks that are sent whatever they hold.
    required: Vec<u64>,
    /// Blocks from this number on are live: none above it could be sent when the stream was opened.
    live_from: u64,
    last_sent: Instant,
    pub(super) progress_interval: Duration,
}

impl Skipping {
    pub fn never() -> Self {
        let last_sent = Instant::now();
        let progress_interval = PROGRESS_INTERVAL;
        Self { required: Vec::new(), live_from: 0, last_sent, progress_interval }
    }

    /// Skips final blocks that have no match. The first and last blocks of the stream are still
    /// sent, and so are each block that the cursor names and the one after it. It blocks the
    /// thread.
    pub fn history(
        snapshot: &ChainSnapshot,
        asked: &StreamRequest,
        start: &Start,
    ) -> Result<Self, StoreError> {
        let last = match asked.request.final_blocks_only {
            true => snapshot.meta.finalized(),
            false => snapshot.meta.head().map(|head| &head.id),
        };
        let live_from = last.map_or(0, |block| block.number);
        let wanted = match (&asked.cursor, start.lib(snapshot)?) {
            (Some(cursor), Some(lib)) => {
                let named = [&cursor.block, &lib].into_iter().chain(&cursor.lib);
                let numbers = named.flat_map(|block| [block.number, block.number + 1]);
                numbers.filter(|number| *number > lib.number).collect()
            }
            _ => vec![start.number],
        };
        let mut required = vec![live_from, start.stop];
        for number in wanted {
            // The chain may skip that number, or start above it.
            let found = if number < live_from { snapshot.canonical_from(number)? } else { None };
            required.push(found.map_or(number, |found| found.block.header.number()));
        }
        Ok(Self { required, live_from, ..Self::never() })
    }

    /// Returns the blocks that the index must not rule out.
    pub fn required(&self) -> impl Iterator<Item = u64> {
        self.required.iter().copied()
    }

    pub fn is_progress_due(&self) -> bool {
        self.last_sent.elapsed() >= self.progress_interval
    }

    /// Decides whether a block is sent. It is skippable if it is final and has no match.
    pub fn sends(&mut self, number: u64, is_skippable: bool) -> bool {
        let is_sent = !is_skippable
            || number >= self.live_from
            || self.required.contains(&number)
            || self.is_progress_due();
        if is_sent {
            self.last_sent = Instant::now();
        }
        is_sent
    }
}
