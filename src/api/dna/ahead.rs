//! Lets spare cores filter the next blocks of a client that is far behind, while it is sent earlier ones.
//!
//! The client's own thread never waits for a helper to start, and helpers stop while the store is writing.

use std::{
    num::NonZero,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::filters::Filters;
use crate::{
    chain::{Chain, Reader, Step, kind::RowsError},
    store::{ReadPool, StoreError, kv::StoredBlock},
};

const BATCH_BLOCKS: usize = 128;
/// A helper is started only for at least this many blocks.
const MIN_BLOCKS: usize = 4;
/// No further block is begun while the results that wait to be sent are this large.
const MAX_BYTES: usize = 4 << 20;
const MAX_HELPERS: usize = 3;

/// A helper needs one of these permits, of which there is one for each core but the first.
static SPARE_CORES: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(thread::available_parallelism().map_or(0, |it| NonZero::get(it) - 1))
});
/// Only this many clients have a batch at a time, which bounds the memory of all results together.
static BATCHES: Semaphore = Semaphore::const_new(8);

type Selected = Result<Vec<Bytes>, RowsError>;

struct Batch {
    chain: Arc<Chain>,
    filters: Arc<Filters>,
    /// A thread holds a block's lock while it filters that block.
    blocks: Vec<(StoredBlock, Mutex<Option<Selected>>)>,
    /// How many of the blocks have been begun.
    begun: AtomicUsize,
    waiting_bytes: AtomicUsize,
    helpers: AtomicUsize,
    _permit: SemaphorePermit<'static>,
}

fn size(selected: &Selected) -> usize {
    selected.iter().flatten().map(Bytes::len).sum()
}

impl Batch {
    /// Filters the next block that nobody has begun, and returns whether there was room and such a block.
    fn work(&self) -> bool {
        if self.waiting_bytes.load(Relaxed) >= MAX_BYTES {
            return false;
        }
        let Some((block, result)) = self.blocks.get(self.begun.fetch_add(1, Relaxed)) else {
            return false;
        };
        let mut result = result.lock();
        let selected = result.insert(self.filters.stored(&self.chain, block, false));
        self.waiting_bytes.fetch_add(size(selected), Relaxed);
        true
    }

    fn call_for_help(self: &Arc<Self>) {
        if self.helpers.load(Relaxed) < MAX_HELPERS
            && self.begun.load(Relaxed) + MIN_BLOCKS <= self.blocks.len()
            && self.waiting_bytes.load(Relaxed) < MAX_BYTES / 2
            && !ReadPool::must_yield()
            && let Ok(core) = SPARE_CORES.try_acquire()
        {
            self.helpers.fetch_add(1, Relaxed);
            let batch = Arc::downgrade(self);
            drop(ReadPool::History.run(move || {
                while !ReadPool::must_yield() && batch.upgrade().is_some_and(|it| it.work()) {}
                drop(core);
                Ok::<_, StoreError>(batch.upgrade().map(|it| it.helpers.fetch_sub(1, Relaxed)))
            }));
        }
    }

    /// Returns the result for one block. While a helper is at that block, it works on later ones.
    fn take(&self, place: usize) -> Selected {
        let (block, result) = &self.blocks[place];
        while (self.begun.load(Relaxed) <= place || result.is_locked()) && self.work() {}
        self.begun.fetch_max(place + 1, Relaxed);
        let taken = result.lock().take();
        taken.iter().for_each(|selected| _ = self.waiting_bytes.fetch_sub(size(selected), Relaxed));
        taken.unwrap_or_else(|| self.filters.stored(&self.chain, block, false))
    }
}

/// A batch of final blocks that have been taken from a reader, and the place of the next one to send.
#[derive(Default)]
pub struct Ahead(Option<(Arc<Batch>, usize)>);

impl Ahead {
    /// Chooses the pool for the rest of the batch, if there is one. The reader is further on.
    pub fn read_pool(&self) -> Option<ReadPool> {
        let (batch, place) = self.0.as_ref()?;
        let next = batch.blocks[*place].0.header.number();
        Some(batch.chain.read_pool(next..u64::MAX, ReadPool::History))
    }

    /// Returns the next block, which is final and not the head, with what the filters select from it. If it
    /// returns `None`, the reader has the next step, or the error. It blocks the thread.
    pub fn next(
        &mut self,
        reader: &mut Reader,
        filters: &Arc<Filters>,
    ) -> Option<(StoredBlock, Selected)> {
        let (batch, place) = self.0.take().or_else(|| Some((gather(reader, filters)?, 0)))?;
        batch.call_for_help();
        let next = (batch.blocks[place].0.clone(), batch.take(place));
        self.0 = (place + 1 < batch.blocks.len()).then_some((batch, place + 1));
        Some(next)
    }
}

fn gather(reader: &mut Reader, filters: &Arc<Filters>) -> Option<Arc<Batch>> {
    let permit = (reader.read_pool() == ReadPool::History).then(|| BATCHES.try_acquire())?.ok()?;
    let is_history =
        |step: &Step| matches!(step, Step::New { finalized: true, is_head: false, .. });
    let mut blocks = Vec::new();
    while blocks.len() < BATCH_BLOCKS
        && let Ok(Some(Step::New { block, .. })) = reader.next_if(is_history)
    {
        blocks.push((block, Mutex::default()));
    }
    (!blocks.is_empty()).then(|| {
        Arc::new(Batch {
            chain: reader.chain().clone(),
            filters: filters.clone(),
            blocks,
            begun: AtomicUsize::new(0),
            waiting_bytes: AtomicUsize::new(0),
            helpers: AtomicUsize::new(0),
            _permit: permit,
        })
    })
}
