//! The last stage of the pipeline. It applies events in order, and commits whenever its queue is
//! empty.
//!
//! A live block is therefore synced at once, while a backfill shares each sync among many blocks.

use std::{
    sync::{Arc, atomic::Ordering},
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::Receiver;

use super::{
    Event, IngestError, Origin, SourceStatus, dbin,
    queue::{Item, Role},
};
use crate::{
    block::{BlockRef, Header},
    chain::{
        Chain, ChainMeta, ChainWriter, Compressed, Outcome, Pending, SharedWriter, Trust,
        WriteError,
    },
    store::{StoreError, kv::Evidence},
};

/// A commit is due after this many bytes of events, however many more are queued.
const BATCH_BYTES: usize = 16 << 20;
/// The same limit for a background backfill. A live block waits behind at most one such batch.
const BACKGROUND_BATCH_BYTES: usize = 1 << 20;
/// The least time between warnings of a gap. Blocks that arrive out of order open a gap for a
/// moment, and must not flood the log.
const GAP_WARNING_PAUSE: Duration = Duration::from_secs(10);
/// How often free space is checked while ingest waits for it.
const FULL_PAUSE: Duration = Duration::from_millis(200);

/// What a source delivered.
#[derive(Debug, Default)]
pub struct Summary {
    pub stored: u64,
    /// How many of the stored blocks could not be proven.
    pub unproven: u64,
    pub repeats: u64,
    pub payload_bytes: u64,
    pub(super) lowest: Option<BlockRef>,
    pub(super) highest: Option<BlockRef>,
    /// The highest block of each run of final blocks in a backfill.
    pub(super) final_tops: Vec<BlockRef>,
    /// The block that was last found waiting above a gap.
    pub(super) gap: Option<Received>,
}

/// A block, and where in the input it came from.
#[derive(Debug, Clone)]
pub(super) struct Received {
    block: BlockRef,
    origin: Origin,
}

type Ready = (Origin, Event<Option<Compressed>>);

pub(super) struct Committer {
    writer: SharedWriter,
    chain: Arc<Chain>,
    role: Role,
    status: Arc<SourceStatus>,
    pub summary: Summary,
    /// The blocks staged since the last commit.
    staged: Vec<Received>,
    last_warning: Option<Instant>,
    /// The chain id that the source has reported.
    chain_id: Option<u64>,
    /// The source's evidence. It counts once the chain has taken one of the source's blocks.
    evidence: Option<Evidence>,
    /// The block that was last said to be unproven.
    unproven: Option<BlockRef>,
}

impl Committer {
    pub fn new(writer: SharedWriter, role: Role, status: Arc<SourceStatus>) -> Self {
        let chain = writer.lock().chain().clone();
        Self {
            writer,
            chain,
            role,
            status,
            summary: Summary::default(),
            staged: Vec::new(),
            last_warning: None,
            chain_id: None,
            evidence: None,
            unproven: None,
        }
    }

    pub fn run(&mut self, items: Receiver<Item>) -> Result<(), IngestError> {
        let limit =
            if self.role == Role::Background { BACKGROUND_BATCH_BYTES } else { BATCH_BYTES };
        let mut batch = Vec::new();
        let mut permits = Vec::new();
        let mut batch_bytes = 0;
        let outcome = loop {
            let mut flushed = None;
            match items.recv().unwrap_or(Item::End(Ok(()))) {
                Item::End(outcome) => break outcome,
                Item::Flush(sender) => flushed = Some(sender),
                // The writer is shared, so it is taken only once the payloads are ready.
                Item::Event(origin, event, permit) => {
                    match event.try_map(|_, payload| payload.wait()) {
                        Ok(event) => batch.push((origin, event)),
                        Err(error) => break Err(error),
                    }
                    batch_bytes += permit.bytes;
                    permits.push(permit);
                }
            }
            if items.is_empty() || batch_bytes >= limit || flushed.is_some() {
                permits.clear();
                batch_bytes = 0;
                if let Err(error) = self.commit(std::mem::take(&mut batch), &items) {
                    break Err(error);
                }
            }
            if let Some(sender) = flushed {
                let _ = sender.send(());
            }
        };
        if self.role == Role::Source {
            batch.push((Origin::default(), Event::Disconnected));
        }
        drop((items, permits));
        self.commit(batch, &crossbeam_channel::never()).and(outcome)
    }

    /// Checks for free disk space. In a running node it waits for space, which holds the source
    /// back. The `backfill` command fails instead, because waiting would look like a hang.
    fn wait_for_room(&self) -> Result<(), StoreError> {
        let check = || self.chain.store.check_room(0);
        match check() {
            Err(full) if self.role != Role::Backfill => {
                tracing::warn!(chain = self.chain.name(), "ingest is waiting: {full}");
                while check().is_err() && !self.status.is_stopping.load(Ordering::Relaxed) {
                    thread::sleep(FULL_PAUSE);
                }
                check()
            }
            outcome => outcome,
        }
    }

    /// Applies events up to the first that is refused, and commits what came before it.
    fn commit(&mut self, batch: Vec<Ready>, items: &Receiver<Item>) -> Result<(), IngestError> {
        if batch.iter().any(|(_, event)| matches!(event, Event::Block(..))) {
            self.wait_for_room()?;
        }
        let shared = self.writer.clone();
        let mut writer = shared.lock();
        let outcome = batch.into_iter().try_for_each(|(origin, event)| {
            let applied = self.apply(&mut writer, &origin, event);
            applied.map_err(|error| IngestError::Chain(origin, error))
        });
        let mut is_done = writer.commit_some()?;
        drop(writer);
        // A live source leaves the remaining work for later if its next block is already queued.
        while !is_done && (self.role != Role::Source || items.is_empty()) {
            is_done = shared.lock().commit_some()?;
        }
        self.report();
        outcome
    }

    fn apply(
        &mut self,
        writer: &mut ChainWriter,
        origin: &Origin,
        event: Event<Option<Compressed>>,
    ) -> Result<(), WriteError> {
        match event {
            Event::Declare { payload_type, simulated } => {
                writer.declare(dbin::stored_name(&self.chain, &payload_type), simulated)?
            }
            Event::Partials(partials) => writer.set_partials(partials),
            Event::ChainId(chain_id) => {
                writer.check_id(chain_id)?;
                self.chain_id = Some(chain_id);
            }
            Event::Evidence(evidence) => {
                self.evidence.get_or_insert_default().merge(&evidence);
            }
            Event::Unproven(block) => self.unproven = Some(block),
            Event::Orphan(header) => drop(writer.push(header, None, Trust::Lost)?),
            Event::Head(block) => drop(writer.set_head(&block)?),
            Event::Final(block) => {
                writer.finalize(&block)?;
                self.chain_id.map_or(Ok(()), |id| writer.identify(id, &block))?;
            }
            Event::PendingBlock(header, payload) => {
                writer.pending_block(Pending { header, payload: payload.into() });
            }
            Event::Disconnected => writer.withdraw_pending_block(),
            Event::Block(header, payload, trust) => {
                let len = payload.as_ref().map_or(0, Compressed::original_len);
                let is_unproven = self.unproven.take().as_ref() == Some(&header.id);
                if writer.push(header.clone(), payload, trust)? == Outcome::Stored {
                    writer.mark(&header.id, is_unproven)?;
                    self.summary.stored += 1;
                    self.summary.unproven += u64::from(is_unproven);
                    self.summary.payload_bytes += len;
                } else {
                    self.summary.repeats += 1;
                }
                self.chain_id.map_or(Ok(()), |id| writer.identify(id, &header.id))?;
                self.evidence.take().into_iter().for_each(|it| writer.add_evidence(&it));
                self.summary.include(&header, trust == Trust::Final && self.role != Role::Source);
                self.staged.push(Received { block: header.id, origin: origin.clone() });
            }
        }
        Ok(())
    }

    fn report(&mut self) {
        if self.status.blocks.swap(self.summary.stored, Ordering::Relaxed) < self.summary.stored {
            self.status.record_new_block();
        }
        self.status.repeats.store(self.summary.repeats, Ordering::Relaxed);
        self.status.payload_bytes.store(self.summary.payload_bytes, Ordering::Relaxed);

        let state = self.chain.state();
        if let Some(gap) = &state.meta.extent.gap
            && let Some(found) = self.staged.iter().find(|it| it.block == gap.block)
        {
            self.summary.gap = Some(found.clone());
        }
        if self.last_warning.is_none_or(|at| at.elapsed() > GAP_WARNING_PAUSE)
            && !self.staged.is_empty()
            && self.role == Role::Source
            && let Some(gap) = state.describe_gap()
        {
            tracing::warn!(
                chain = state.record.name,
                "{}{gap}",
                self.summary.gap_origin(&state.meta)
            );
            self.last_warning = Some(Instant::now());
        }
        self.staged.clear();
    }
}

impl Summary {
    fn include(&mut self, Header { id, parent, .. }: &Header, is_final: bool) {
        if self.highest.as_ref().is_none_or(|highest| highest.number < id.number) {
            self.highest = Some(id.clone());
        }
        if self.lowest.as_ref().is_none_or(|lowest| id.number < lowest.number) {
            self.lowest = Some(id.clone());
        }
        if is_final {
            self.final_tops.pop_if(|top| top.hash == parent.hash || top == id);
            self.final_tops.push(id.clone());
        }
    }

    /// Returns where the block above the chain's current gap came from, if this source sent it.
    pub(super) fn gap_origin(&self, meta: &ChainMeta) -> Origin {
        let current = meta.extent.gap.as_ref().map(|gap| &gap.block);
        let known = self.gap.as_ref().filter(|it| Some(&it.block) == current);
        known.map(|it| it.origin.clone()).unwrap_or_default()
    }
}
