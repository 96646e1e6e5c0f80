//! The far end of the pipeline: applies events in order, and commits whenever it runs out of them.
//!
//! A live block is therefore synced at once, while a backfill shares each sync among many blocks.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use crossbeam_channel::Receiver;

use super::{
    Event, IngestError, Origin, SourceStatus,
    pipeline::{Item, Payload},
};
use crate::{
    block::BlockRef,
    chain::{ChainWriter, Outcome, Pending, Tip},
};

/// A commit is due after this many bytes of events, however many more are queued.
const BATCH_BYTES: usize = 16 << 20;
/// Blocks that swap places open a gap for a moment, and must not flood the log.
const GAP_WARNING_PAUSE: Duration = Duration::from_secs(10);

/// What a source delivered.
#[derive(Debug, Default)]
pub struct Summary {
    pub stored: u64,
    pub repeats: u64,
    pub payload_bytes: u64,
    pub(super) lowest: Option<BlockRef>,
    pub(super) highest: Option<BlockRef>,
    /// The block that was last found waiting beyond a gap, and where it came from.
    pub(super) gap: Option<(BlockRef, Origin)>,
}

pub(super) struct Committer {
    writer: ChainWriter,
    status: Arc<SourceStatus>,
    summary: Summary,
    /// The blocks staged since the last commit.
    staged: Vec<(BlockRef, Origin)>,
    last_warning: Option<Instant>,
}

impl Committer {
    pub fn new(writer: ChainWriter, status: Arc<SourceStatus>) -> Self {
        Self { writer, status, summary: Summary::default(), staged: Vec::new(), last_warning: None }
    }

    pub fn run(mut self, items: Receiver<Item>) -> Result<(Summary, ChainWriter), IngestError> {
        let mut batch_bytes = 0;
        let outcome = loop {
            match items.recv().unwrap_or(Item::End(Ok(()))) {
                Item::End(outcome) => break outcome,
                Item::Event(origin, event, permit) => {
                    batch_bytes += permit.bytes;
                    if let Err(error) = self.apply(origin, event) {
                        break Err(error);
                    }
                }
            }
            if items.is_empty() || batch_bytes >= BATCH_BYTES {
                self.commit()?;
                batch_bytes = 0;
            }
        };
        drop(items);
        self.commit().and(outcome)?;
        Ok((self.summary, self.writer))
    }

    fn apply(&mut self, origin: Origin, event: Event<Payload>) -> Result<(), IngestError> {
        let refused = |error| IngestError::Chain(origin.clone(), error);
        match event {
            Event::Declare { payload_type, simulated } => {
                self.writer.declare(payload_type, simulated).map_err(refused)?;
            }
            Event::Partials(partials) => self.writer.set_partials(partials),
            Event::Preview(header, payload) => {
                self.writer.preview(Pending { header, payload: payload.into() });
            }
            Event::Disconnected => self.writer.withdraw_preview(),
            Event::Block(header, payload) => {
                let (id, payload) = (header.id.clone(), payload.wait()?);
                let len = payload.original_len();
                let outcome = self.writer.push(header, payload).map_err(refused)?;
                if self.summary.highest.as_ref().is_none_or(|highest| highest.number < id.number) {
                    self.summary.highest = Some(id.clone());
                }
                if self.summary.lowest.as_ref().is_none_or(|lowest| id.number < lowest.number) {
                    self.summary.lowest = Some(id.clone());
                }
                if outcome == Outcome::Stored {
                    self.summary.stored += 1;
                    self.summary.payload_bytes += len;
                } else {
                    self.summary.repeats += 1;
                }
                self.staged.push((id, origin));
            }
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<(), IngestError> {
        self.writer.commit()?;
        self.status.blocks.store(self.summary.stored, Ordering::Relaxed);
        self.status.payload_bytes.store(self.summary.payload_bytes, Ordering::Relaxed);

        let state = self.writer.chain().state();
        if let Some(gap) = &state.tip.extent.gap
            && let Some(found) = self.staged.iter().find(|(id, _)| *id == gap.block)
        {
            self.summary.gap = Some(found.clone());
        }
        if self.last_warning.is_none_or(|at| at.elapsed() > GAP_WARNING_PAUSE)
            && !self.staged.is_empty()
            && let Some(gap) = state.describe_gap()
        {
            tracing::warn!(
                chain = state.record.name,
                "{}{gap}",
                self.summary.gap_origin(&state.tip)
            );
            self.last_warning = Some(Instant::now());
        }
        self.staged.clear();
        Ok(())
    }
}

impl Summary {
    /// Where the block behind the chain's present gap came from, if it came from this source.
    pub(super) fn gap_origin(&self, tip: &Tip) -> Origin {
        let current = tip.extent.gap.as_ref().map(|gap| &gap.block);
        let known = self.gap.as_ref().filter(|(id, _)| Some(id) == current);
        known.map(|(_, origin)| origin.clone()).unwrap_or_default()
    }
}
