//! Adds families to views that were built without them, by replaying only the blocks that have their
//! events. The other protocols stay as they are, and triage is not done again.
//!
//! Meanwhile the views stand still, and their fingerprint is the inverse of the one that they will have.
//! So a node that is restarted goes on, and one that is given yet other families builds its views again.

use std::{
    ops::ControlFlow,
    time::{Duration, Instant},
};

use super::{Settings, ahead, apply::Builder, families, family::Family};
use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{
        Chain, ChainSnapshot,
        kind::{Filter, IndexQuery},
    },
    index::Scan,
    kinds::evm::filter::LogQuery,
    store::{
        Batch, Read, StoreError, Txn,
        kv::{CopiedKey, Families, FamiliesKey, StoredBlock, ViewSetup, ViewSetupKey},
    },
};

/// A snapshot is held, and progress is not stored, for about this long.
const STEP_TIME: Duration = Duration::from_millis(500);
/// With more blocks than this above finality, the views are built again instead.
const MAX_UNFINAL: usize = 100_000;

pub struct Addition {
    families: Vec<&'static dyn Family>,
    /// The families that the views have, and the next block to replay for the others.
    progress: Families,
    setup: ViewSetup,
    /// The final blocks that the views have applied end before this number.
    final_end: u64,
    /// Those that they have applied above that, newest first. They may be orphans by now.
    unfinal: Vec<StoredBlock>,
}

/// Finds the blocks with some events, and has their payloads fetched from the archive.
struct WithEvents(LogQuery);

impl Filter for WithEvents {
    fn projection(&self) -> Projection {
        Projection::PAYLOAD
    }

    fn index_query(&self) -> IndexQuery {
        self.0.index_query()
    }
}

impl Addition {
    /// Returns the work that gives stored views the settings' families, or `None` if that takes a rebuild.
    /// `start` is the first block that can still be read.
    pub fn plan(
        chain: &Chain,
        settings: &Settings,
        builder: &Builder,
        setup: &ViewSetup,
        start: u64,
    ) -> Result<Option<Self>, StoreError> {
        let Some(mut progress) = builder.txn.get(&FamiliesKey(chain.key))? else { return Ok(None) };
        let fingerprint = settings.fingerprint();
        let is_resumed = setup.fingerprint == !fingerprint;
        let is_kept = |name: &String| settings.families.contains(name.as_str());
        let is_subset = progress.names.iter().all(is_kept)
            && settings.fingerprint_with(&progress.names) == setup.fingerprint;
        let is_added = |name: &str| {
            settings.families.contains(name) && !progress.names.iter().any(|it| it == name)
        };
        // One family's protocols may have been taken for the other's.
        let is_related = |it: &dyn Family| {
            let has = |name| settings.families.contains(name);
            let (own, other) = (it.about().name, it.refines().unwrap_or_default());
            has(own) && has(other) && is_added(own) != is_added(other)
        };
        let families = Vec::from_iter(families::all().filter(|it| is_added(it.about().name)));
        if !(is_resumed || is_subset)
            || is_resumed && start > progress.next
            || families::all().any(is_related)
            || builder.txn.get(&CopiedKey(chain.key))?.is_some()
        {
            return Ok(None);
        }
        let Some(head) = &builder.head else { return Ok(None) };
        let Some((final_end, unfinal)) =
            split(&chain.snapshot()?, head.position.clone(), setup.start)?
        else {
            return Ok(None);
        };
        progress.next = start.max(if is_resumed { progress.next } else { setup.start });
        let setup = ViewSetup { fingerprint, ..*setup };
        Ok(Some(Self { families, progress, setup, final_end, unfinal }))
    }

    /// Replays the blocks, and returns the views' new setup. It blocks the thread between its waits.
    pub async fn run(mut self, builder: &mut Builder) -> Result<ViewSetup, StoreError> {
        let chain = builder.chain.clone();
        let names = Vec::from_iter(self.families.iter().map(|it| it.about().name));
        let next = self.progress.next;
        tracing::info!(chain = chain.name(), "replaying from {next} for {}", names.join(", "));
        let lists = self.families.iter().map(|it| it.about().events);
        let needs_all = lists.clone().any(<[_]>::is_empty);
        let events = lists.flatten().copied().filter(|_| !needs_all).collect();
        let filter = WithEvents(LogQuery::with_lists(&[], &[events]));
        let mut count = 0;
        while self.progress.next < self.final_end || !self.unfinal.is_empty() {
            let started = Instant::now();
            let snapshot = chain.snapshot()?;
            // A scan would pass over blocks that retention has dropped meanwhile.
            snapshot.check_start(self.progress.next)?;
            let numbers = self.progress.next..self.final_end;
            let mut replay = |block: &StoredBlock| {
                let number = block.header.number();
                if number >= self.progress.next {
                    builder.add(&block.header, &ahead::decode(&chain, block)?, &self.families)?;
                    self.progress.next = number + 1;
                    count += 1;
                }
                let is_due = started.elapsed() > STEP_TIME;
                Ok::<_, StoreError>(if is_due {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            };
            let mut scan = Scan::below(&chain, &snapshot, &filter, numbers.end);
            let mut flow = scan.for_each(numbers, |id| {
                replay(&snapshot.block(id)?.ok_or_else(|| chain.lacks_payload(id))?)
            })?;
            let is_through = flow.is_continue();
            while flow.is_continue()
                && let Some(block) = self.unfinal.pop()
            {
                flow = replay(&block)?;
            }
            if is_through {
                self.progress.next = self.progress.next.max(self.final_end);
            }
            self.store(&chain, &mut builder.txn, !self.setup.fingerprint)?;
            // A request to stop is seen only at a wait.
            tokio::task::yield_now().await;
        }
        self.progress.names.extend(names.iter().map(|name| name.to_string()));
        self.store(&chain, &mut builder.txn, self.setup.fingerprint)?;
        tracing::info!(chain = chain.name(), "replayed {count} blocks for {}", names.join(", "));
        Ok(self.setup)
    }

    fn store(&self, chain: &Chain, txn: &mut Txn, fingerprint: u64) -> Result<(), StoreError> {
        txn.put(&FamiliesKey(chain.key), &self.progress);
        txn.put(&ViewSetupKey(chain.key), &ViewSetup { fingerprint, ..self.setup });
        txn.commit(Batch::default())
    }
}

/// Walks back from the views' position to a final block. Returns the number after that, and the blocks
/// on the way.
fn split(
    snapshot: &ChainSnapshot,
    mut position: BlockRef,
    start: u64,
) -> Result<Option<(u64, Vec<StoredBlock>)>, StoreError> {
    let finalized = snapshot.meta.finalized().map(|block| block.number);
    let mut unfinal = Vec::new();
    while Some(position.number) > finalized || !snapshot.is_canonical(&position)? {
        let Some(block) = snapshot.block(&position)?.filter(|_| unfinal.len() < MAX_UNFINAL) else {
            return Ok(None);
        };
        let parent = block.header.parent.clone();
        unfinal.push(block);
        if position.number <= start || parent.number < start {
            return Ok(Some((start, unfinal)));
        }
        position = parent;
    }
    Ok(Some((position.number + 1, unfinal)))
}
