//! Keeps one chain's views at its head, and rebuilds them when following on cannot make them equal
//! to a replay. It blocks the thread between its waits, so it needs a thread of its own.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use super::{
    EthCall, EventLog, Handle, Settings,
    addition::Addition,
    ahead::{self, Ahead, Decoded},
    apply::{self, Builder},
    calls::Inquiry,
    shared::{self, StateCopy},
};
use crate::{
    archive::Projection,
    block::Header,
    chain::{Chain, Mode, Reader, Step},
    kinds::evm,
    store::{
        Batch, Direction, Read, ReadOnly, StoreError,
        kv::{
            CopiedKey, Families, FamiliesKey, HistoryKey, ReplayEnd, ReplayEndKey, StoredBlock,
            SummaryKey, TriageKey, UndoKey, ViewHeadKey, ViewSetup, ViewSetupKey, ViewsBound,
        },
    },
};

/// Undo records are kept this far below finality, so that a short rewind needs no rebuild.
const UNDO_DEPTH: u64 = 1000;
const UNDOS_AT_ONCE: usize = 256;
/// While catching up, a commit is due after this many bytes or this long.
const BATCH_BYTES: usize = 2 << 20;
const BATCH_TIME: Duration = Duration::from_millis(100);
const PRUNED_AT_ONCE: usize = 4096;
/// A chain that is not EVM has no state to derive, so it gives events for at most this many past
/// blocks.
const PLAIN_HISTORY: u64 = 10_000;
/// A backfill adds history in many steps, and the views are built again only once it pauses.
const SETTLE_TIME: Duration = Duration::from_secs(1);
/// How long a new replica waits for its chain to reach the block of the archive's copy.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
const FAILURE_PAUSE: Duration = Duration::from_secs(60);

pub struct Follower {
    pub chain: Arc<Chain>,
    pub handle: Arc<Handle>,
    pub events: Arc<EventLog>,
    pub eth_call: Option<Arc<dyn EthCall>>,
    /// Whether a replica reads archive-only blocks to build its views.
    pub replays_archive: bool,
}

/// The state of following the chain, which lasts until the views must be rebuilt or an error
/// occurs.
struct Run<'a> {
    follower: &'a Follower,
    builder: Builder,
    setup: ViewSetup,
    reader: Reader,
    ahead: Ahead,
}

/// The chain has gained history below the start of the views, which calls for a rebuild.
#[derive(Clone, Copy)]
struct OlderHistory {
    start: u64,
    /// When the chain was first seen to start there.
    since: Instant,
}

/// Why a run has ended.
enum Interruption {
    /// Following on cannot make the views equal to a replay.
    Rebuild,
    /// A source has brought the chain's id, on which the known contracts and tokens depend.
    ChainIdLearned,
    Failed(StoreError),
}

impl From<StoreError> for Interruption {
    fn from(error: StoreError) -> Self {
        match error {
            // Retention or a hole has cut the views off from the chain.
            StoreError::Absent(_) => Self::Rebuild,
            error => Self::Failed(error),
        }
    }
}

impl Follower {
    pub async fn run(&self) {
        let _ = self.chain.subscribe().wait_for(|state| state.meta.head().is_some()).await;
        let mut must_rebuild = false;
        loop {
            let run = async { self.open(must_rebuild).await?.follow().await };
            let Err(interruption) = run.await;
            must_rebuild = matches!(interruption, Interruption::Rebuild);
            let Interruption::Failed(error) = interruption else { continue };
            let pause = match error {
                StoreError::ReadOnly(ReadOnly::Closed) => return,
                StoreError::Transient(_) => RETRY_PAUSE,
                _ => {
                    tracing::error!(chain = self.chain.name(), "the views are stuck: {error}");
                    FAILURE_PAUSE
                }
            };
            *self.handle.error.lock() = Some(error.to_string());
            sleep(pause).await;
        }
    }

    /// Returns the number at which a replay would start now, which is above the highest hole.
    fn start(&self) -> u64 {
        let meta = &self.chain.state().meta;
        let start = meta.contiguous_ranges().last().map_or(0, |top| top.start);
        let start = start.max(self.unread_end());
        if evm::is_evm(&self.chain) {
            return start;
        }
        let recent = meta.head().map_or(0, |head| head.number().saturating_sub(PLAIN_HISTORY));
        start.max(recent.min(meta.finalized().map_or(0, |block| block.number)))
    }

    /// Returns the end of the history that a replica does not download for its views, or else 0.
    fn unread_end(&self) -> u64 {
        let archive_only = self.chain.state().meta.archive_only.iter().next_back();
        archive_only
            .filter(|_| self.chain.is_replica() && !self.replays_archive)
            .map_or(0, |it| it.end)
    }

    /// Whether a replica's views start above its chain, so that the archive's copy might know more.
    fn lacks_history(&self, setup: &ViewSetup) -> bool {
        let top = self.chain.state().meta.contiguous_ranges().last();
        self.takes_copy() && top.is_some_and(|top| top.start < setup.start)
    }

    fn takes_copy(&self) -> bool {
        self.unread_end() > 0 && evm::is_evm(&self.chain)
    }

    async fn open(&self, must_rebuild: bool) -> Result<Run<'_>, StoreError> {
        let key = self.chain.key;
        let settings = self.handle.settings(&self.chain);
        let stored = self.chain.store.snapshot().get(&ViewSetupKey(key))?;
        let fingerprint = settings.fingerprint();
        let must_rebuild = must_rebuild
            || self.replays_archive && self.chain.store.snapshot().get(&CopiedKey(key))?.is_some();
        let load = || {
            Builder::load(self.chain.clone(), settings.clone(), self.handle.directory(&self.chain))
        };
        let kept = match stored.clone().filter(|_| !must_rebuild) {
            Some(setup) if setup.fingerprint != fingerprint => {
                let mut builder = load()?;
                match Addition::plan(&self.chain, &settings, &builder, &setup, self.start())? {
                    Some(addition) => Some(addition.run(&mut builder).await?),
                    None => None,
                }
            }
            current => current,
        };
        let setup = match kept {
            Some(setup) => setup,
            None => self.reset(&settings, stored.is_some()).await?,
        };
        let mut builder = load()?;
        builder.news_start = builder.txn.get(&ReplayEndKey(key))?.map_or(0, |end| end.0 + 1);
        // The blocks that replace those of a rewind are new.
        let head = self.chain.state().meta.head().map_or(0, Header::number);
        if builder.news_start > head + 1 {
            builder.news_start = head + 1;
            builder.txn.put(&ReplayEndKey(key), &ReplayEnd(head));
        }
        self.handle.head.lock().clone_from(&builder.head);
        *self.handle.setup.lock() = Some(setup.clone());
        if self.lacks_history(&setup) {
            tracing::warn!(
                chain = self.chain.name(),
                "the views know only the blocks from {}, until the archive has a copy of older state \
                 that was built with the same --factory and --family flags. To build them from the archive's blocks, \
                 add --replay-views",
                setup.start
            );
        }
        let snapshot = self.chain.snapshot()?;
        let position = match (&builder.head, setup.start.checked_sub(1)) {
            (Some(head), _) => {
                Some(snapshot.locate(head.position.number, |h| *h == head.position.hash)?)
            }
            (None, Some(before))
                if snapshot.meta.first().is_some_and(|it| it.number() < setup.start) =>
            {
                snapshot.locate_height(before)?
            }
            (None, _) => None,
        };
        let prefetcher =
            self.chain.prefetcher(Projection::PAYLOAD.when(evm::is_evm(&self.chain)), u64::MAX);
        let reader =
            Reader::new(self.chain.clone(), position, Mode::Accepted).with_prefetcher(prefetcher);
        Ok(Run { follower: self, builder, setup, reader, ahead: Ahead::default() })
    }

    fn store(&self, setup: ViewSetup) -> Result<ViewSetup, StoreError> {
        let mut batch = Batch::default();
        batch.put(&ViewSetupKey(self.chain.key), &setup);
        self.chain.store.commit(batch).map(|()| setup)
    }

    /// Empties the views, or on a replica fills them from the archive's copy. Returns their new setup.
    async fn reset(&self, settings: &Settings, had_any: bool) -> Result<ViewSetup, StoreError> {
        let key = self.chain.key;
        let fingerprint = settings.fingerprint();
        let copy = match self.takes_copy() {
            true => StateCopy::fetch(&self.chain, fingerprint, CATCH_UP_TIME).await?,
            false => None,
        };
        let start = self.start();
        let setup = ViewSetup { fingerprint, start, history_start: start, undo_start: start };
        let mut batch = Batch::default();
        let mut events = Vec::new();
        if had_any {
            tracing::info!(chain = self.chain.name(), "building the views again from {start}");
            batch.delete_range(&ViewsBound::all_of(key));
            events.push(apply::reorg(&self.chain, None, &[], 0));
        }
        // Blocks far below finality are history, even if they have not been seen before.
        let finalized = self.chain.state().meta.finalized().map(|block| block.number);
        let old = finalized.and_then(|number| number.checked_sub(UNDO_DEPTH));
        let reached =
            self.chain.store.snapshot().get(&ViewHeadKey(key))?.map(|it| it.position.number);
        let earlier = self.chain.store.snapshot().get(&ReplayEndKey(key))?.map(|it| it.0);
        if let Some(end) = old.max(reached).max(earlier) {
            batch.put(&ReplayEndKey(key), &ReplayEnd(end));
        }
        // A copy that is cut short by a crash must not be taken for whole views.
        let first =
            ViewSetup { fingerprint: if copy.is_some() { 0 } else { fingerprint }, ..setup };
        batch.put(&ViewSetupKey(key), &first);
        let names = settings.families.iter().map(|name| name.to_string()).collect();
        batch.put(&FamiliesKey(key), &Families { names, next: 0 });
        self.events.append(batch, events).durable().await?;
        self.handle.head.lock().take();
        let Some(copy) = copy else { return Ok(setup) };
        self.store(copy.restore(&self.chain)?)
    }
}

impl Run<'_> {
    /// Applies the reader's steps for as long as it can.
    async fn follow(mut self) -> Result<Infallible, Interruption> {
        let mut committed = Instant::now();
        let mut older = None;
        let (mut looked, mut look_pause) = (committed, RETRY_PAUSE);
        loop {
            let early = self.ahead.next(&mut self.reader)?;
            let step = if early.is_none() { self.reader.next() } else { Ok(None) };
            let step = match step {
                // Blocks wait above the head, and nothing will bring their parent.
                Err(StoreError::Absent(_)) if self.is_at_head() => None,
                step => step?,
            };
            let is_idle = early.is_none() && step.is_none();
            while !is_idle && self.follower.chain.store.check_room(0).is_err() {
                sleep(FAILURE_PAUSE).await;
            }
            if let Some((block, decoded)) = early {
                self.apply(&block, &decoded, true).await?;
                ahead::discard(decoded);
            }
            match step {
                Some(Step::New { block, finalized, .. }) => {
                    let decoded = ahead::decode(&self.follower.chain, &block)?;
                    self.apply(&block, &decoded, finalized).await?;
                }
                Some(Step::Undo(block)) if !self.undo(block.header.clone())? => {
                    return Err(Interruption::Rebuild);
                }
                _ => {}
            }
            if !is_idle && self.builder.txn.size() < BATCH_BYTES && committed.elapsed() < BATCH_TIME
            {
                continue;
            }
            let is_pruned = self.commit().await?;
            committed = Instant::now();

            if self.builder.directory.chain_id != self.follower.chain.state().record.chain_id {
                return Err(Interruption::ChainIdLearned);
            }
            let start = self.follower.start();
            older = (start < self.setup.start && evm::is_evm(&self.follower.chain)).then(|| {
                older
                    .filter(|older: &OlderHistory| older.start == start)
                    .unwrap_or(OlderHistory { start, since: committed })
            });
            if older.is_some_and(|older| older.since.elapsed() >= SETTLE_TIME) {
                return Err(Interruption::Rebuild);
            }
            let lacks_history = self.follower.lacks_history(&self.setup);
            if lacks_history && looked.elapsed() >= look_pause {
                let copy =
                    StateCopy::fetch(&self.follower.chain, self.setup.fingerprint, SETTLE_TIME);
                if matches!(copy.await, Ok(Some(copy)) if copy.start() < self.setup.start) {
                    return Err(Interruption::Rebuild);
                }
                (looked, look_pause) = (Instant::now(), shared::PERIOD.min(2 * look_pause));
            }
            if is_idle && is_pruned {
                let is_waiting = older.is_some() || lacks_history;
                let time_limit = if is_waiting { SETTLE_TIME } else { Duration::MAX };
                let _ = timeout(time_limit, self.reader.changed()).await;
            } else {
                // A request to stop is seen only at a wait.
                tokio::task::yield_now().await;
            }
        }
    }

    fn is_at_head(&self) -> bool {
        let position = self.builder.head.as_ref().map(|head| &head.position);
        position == self.follower.chain.state().meta.head().map(|head| &head.id)
    }

    fn final_number(&self) -> u64 {
        self.follower.chain.state().meta.finalized().map_or(0, |block| block.number)
    }

    async fn apply(
        &mut self,
        block: &StoredBlock,
        decoded: &Decoded,
        is_final: bool,
    ) -> Result<(), StoreError> {
        let header = &block.header;
        let Follower { chain, handle, eth_call, .. } = self.follower;
        let directory = self.builder.directory.clone();
        let read = |(block, facts)| self.builder.read(&directory, block, facts);
        let mut decoded =
            decoded.as_ref().map(|(block, facts)| (block, &facts[..])).map(read).transpose()?;
        if let Some((decoded, upstream)) = decoded.as_mut().zip(eth_call.as_deref()) {
            let (block, error) = (&header.id, &handle.error);
            let inquiry = Inquiry { upstream, chain, block, error, started: Instant::now() };
            inquiry.complete(decoded, &self.builder.txn, &directory.tokens).await?;
        }
        let may_be_undone = header.number() + UNDO_DEPTH > self.final_number();
        self.builder.apply(header, decoded, is_final, may_be_undone)
    }

    fn undo(&mut self, first: Header) -> Result<bool, StoreError> {
        let mut removed = vec![first];
        while removed.len() < UNDOS_AT_ONCE
            && let Some(Step::Undo(block)) =
                self.reader.next_if(|step| matches!(step, Step::Undo(_)))?
        {
            removed.push(block.header);
        }
        let next = removed.last().map_or(0, |lowest| lowest.parent.number + 1);
        self.setup.history_start = self.setup.history_start.min(next);
        self.setup.undo_start = self.setup.undo_start.min(next);
        // The blocks that take these places are new.
        if self.builder.news_start > next {
            self.builder.news_start = next;
            self.builder.txn.put(&ReplayEndKey(self.follower.chain.key), &ReplayEnd(next - 1));
        }
        self.builder.undo(&removed)
    }

    /// Writes what is staged, and returns whether retention has nothing more to drop.
    async fn commit(&mut self) -> Result<bool, StoreError> {
        let before = self.setup.clone();
        let mut batch = Batch::default();
        let is_pruned = self.prune(&mut batch)?;
        if self.setup != before || self.builder.txn.size() > 0 {
            self.builder.txn.put(&ViewSetupKey(self.follower.chain.key), &self.setup);
            self.builder.txn.move_into(&mut batch);
            let events = std::mem::take(&mut self.builder.events);
            self.follower.events.append(batch, events).durable().await?;
        }
        self.follower.handle.head.lock().clone_from(&self.builder.head);
        *self.follower.handle.setup.lock() = Some(self.setup.clone());
        self.follower.handle.error.lock().take();
        Ok(is_pruned)
    }

    /// Drops old undo records and history, and returns whether it has dropped all that is due.
    /// Retention counts back from finality, so that no reorg can need what is dropped.
    fn prune(&mut self, batch: &mut Batch) -> Result<bool, StoreError> {
        let key = self.follower.chain.key;
        let final_number = self.final_number();
        let reached = self.builder.head.as_ref().map_or(0, |head| head.position.number);
        let txn = &mut self.builder.txn;

        let undo_start = (final_number + 1).saturating_sub(UNDO_DEPTH).min(reached);
        let due = self.setup.undo_start..undo_start;
        // While catching up there are no undo records, and a needless deletion would slow later
        // reads.
        if txn.first(UndoKey(key, due.start)..UndoKey(key, due.end))?.is_some() {
            if due.end > due.start + UNDO_DEPTH {
                batch.delete_range(&(UndoKey(key, due.start)..UndoKey(key, due.end)));
            } else {
                due.for_each(|number| txn.delete(&UndoKey(key, number)));
            }
        }
        self.setup.undo_start = undo_start.max(self.setup.undo_start);

        let lower_bound =
            final_number.min(reached).saturating_sub(self.builder.settings.history_blocks);
        let due = SummaryKey(key, self.setup.history_start)..SummaryKey(key, lower_bound);
        let summaries = txn.scan(due, Direction::Up, PRUNED_AT_ONCE)?;
        for summary in &summaries {
            let number = summary.block.number;
            summary.protocols.iter().for_each(|at| txn.delete(&HistoryKey(key, *at, number)));
            let relevant = summary.relevant.iter().flatten();
            relevant.for_each(|index| txn.delete(&TriageKey(key, number, (*index).into())));
            txn.delete(&SummaryKey(key, number));
            self.setup.history_start = number + 1;
        }
        Ok(summaries.len() < PRUNED_AT_ONCE)
    }
}
