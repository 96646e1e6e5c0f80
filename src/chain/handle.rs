//! The handle through which the rest of the node reads a chain's published state and its payloads.

use std::{
    ops::{Range, RangeInclusive},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;
use zstd::zstd_safe::get_dict_id_from_frame;

use super::{
    ChainMeta,
    dictionary::Dictionaries,
    kind::Kinds,
    payload::{self, STRIPPED},
    snapshot::ChainSnapshot,
};
use crate::{
    archive::{ArchiveClient, ChainArchive, Column},
    block::{BlockRef, Header},
    cache::{ByteCache, byte_cache},
    memory::{MemoryBudget, Share},
    ranges::Ranges,
    store::{
        Read, Store, StoreError,
        kv::{
            ArchivedKey, ChainKey, ChainRecord, JournalTimelinesKey, Proofs, ProofsKey, Standing,
            StoredBlock, Timelines,
        },
    },
    wire::TYPE_PREFIX,
};

/// Blocks this close to the head are decompressed once for all readers.
const NEAR_HEAD: u64 = 64;

/// One chain of a store. Its writer and all its readers share this handle.
pub struct Chain {
    pub store: Arc<Store>,
    pub key: ChainKey,
    /// The chain's part of the archive, if the store has one.
    pub archive: Option<Arc<ChainArchive>>,
    name: String,
    pub(super) state: watch::Sender<Arc<ChainState>>,
    pub(super) has_writer: AtomicBool,
    /// Whether all ingest has ended, so that readers need not wait for missing blocks.
    has_ingest_ended: AtomicBool,
    /// The numbers that the node compacts once they are sealed, which the archiver waits for.
    pub compacted_when_sealed: Mutex<Ranges>,
    maintenance_lock: Mutex<()>,
    segment_size: u64,
    pub(super) shared: Arc<Caches>,
}

/// Identifies data of a block that is cached for all its readers. Each variant starts with the
/// payload's checksum, because after a rewind the same block may be stored with another payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Part {
    /// The decompressed payload.
    Payload(u64),
    /// The decompressed rows of this column.
    Rows(u64, u8),
    /// The block's keys in the hash index.
    HashKeys(u64),
    /// The output of the filter with this digest.
    Selected(u64, u128),
}

/// Whether the node already has a sound copy of a block. If it does not, ingest must store one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Holding {
    Absent,
    Intact,
    Damaged,
}

/// The state of a chain that is published in memory, so that it can be read without the store.
/// Everything except `pending` is durable.
#[derive(Debug, Clone)]
pub struct ChainState {
    pub record: ChainRecord,
    pub meta: ChainMeta,
    pub proofs: Arc<Proofs>,
    pub journal_timelines: Arc<Timelines>,
    /// The latest pending block, if its parent is the head.
    pub pending: Option<Arc<Pending>>,
    /// The data folder, which is named in the commands that errors suggest.
    pub(super) data_dir: Arc<Path>,
}

/// A block that is still being built. It is never stored and is not a position.
#[derive(Debug, PartialEq, Eq)]
pub struct Pending {
    pub header: Header,
    pub payload: Bytes,
}

impl Chain {
    pub(super) fn load(
        store: Arc<Store>,
        record: ChainRecord,
        shared: Arc<Caches>,
    ) -> Result<Self, StoreError> {
        let key = record.key;
        let name = record.name.clone();
        let segment_size = record.segment_size;
        let meta = ChainMeta::load(&store.snapshot(), key, shared.archive_client.is_some())?;
        let data_dir = store.path().into();
        let proofs = Arc::new(store.snapshot().get(&ProofsKey(key))?.unwrap_or_default());
        let timelines = store.snapshot().get(&JournalTimelinesKey(key))?.unwrap_or_default();
        let state = watch::Sender::new(Arc::new(ChainState {
            record,
            meta,
            proofs,
            journal_timelines: Arc::new(timelines),
            pending: None,
            data_dir,
        }));
        let archived = store.snapshot().get(&ArchivedKey(key))?.unwrap_or_default();
        let archive = shared
            .archive_client
            .clone()
            .map(|it| Arc::new(ChainArchive::new(it, &name, archived)));
        let chain = Self {
            store,
            key,
            archive,
            name,
            state,
            has_writer: Default::default(),
            has_ingest_ended: Default::default(),
            compacted_when_sealed: Default::default(),
            maintenance_lock: Default::default(),
            segment_size,
            shared,
        };
        chain.set_trusted_block().map(|()| chain)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn state(&self) -> Arc<ChainState> {
        self.state.borrow().clone()
    }

    /// Returns the type URL of the chain's payloads in a protobuf `Any`.
    pub fn type_url(&self) -> String {
        format!("{TYPE_PREFIX}{}", self.state().record.payload_type.as_deref().unwrap_or_default())
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<ChainState>> {
        self.state.subscribe()
    }

    /// Takes a snapshot of the chain as it is stored now. Afterwards, [`Chain::state`] is at least
    /// as new as the snapshot.
    pub fn snapshot(&self) -> Result<ChainSnapshot<'_>, StoreError> {
        let snapshot = ChainSnapshot::new(self)?;
        // A commit becomes readable a moment before its writer publishes it. A client must not get
        // a block and then be told that the head is lower, so whoever sees the commit first
        // publishes it.
        let is_behind =
            |state: &ChainState| state.meta.extent.revision < snapshot.meta.extent.revision;
        if is_behind(&self.state.borrow())
            && let Some(record) = snapshot.record()?
        {
            let journal_timelines = snapshot.journal_timelines()?;
            self.state.send_if_modified(|state| {
                let behind = is_behind(state);
                if behind {
                    let meta = snapshot.meta.clone();
                    let data_dir = state.data_dir.clone();
                    let proofs = state.proofs.clone();
                    *state = Arc::new(ChainState {
                        record,
                        meta,
                        proofs,
                        pending: None,
                        data_dir,
                        journal_timelines,
                    });
                }
                behind
            });
        }
        Ok(snapshot)
    }

    /// Returns the numbers of the segment that contains this number.
    pub fn segment_of(&self, number: u64) -> Range<u64> {
        let start = number / self.segment_size * self.segment_size;
        start..start + self.segment_size
    }

    /// Takes the lock that keeps the indexing and the removal of final blocks from overlapping.
    /// Take it before the writer's lock.
    pub fn maintenance_lock(&self) -> MutexGuard<'_, ()> {
        self.maintenance_lock.lock()
    }

    /// Records that no source or backfill is adding blocks any more, and wakes the readers.
    pub fn mark_ingest_ended(&self) {
        self.has_ingest_ended.store(true, Ordering::Release);
        self.state.send_modify(|_| {});
    }

    /// Returns the missing range that stops a reader which wants this number next. A gap between
    /// the head and the blocks waiting above it counts only once ingest has ended, because a live
    /// source may be about to close it.
    pub fn missing_from(&self, meta: &ChainMeta, number: u64) -> Option<RangeInclusive<u64>> {
        let is_ahead = |hole: &&RangeInclusive<u64>| {
            *hole.start() == number && self.has_ingest_ended.load(Ordering::Acquire)
        };
        meta.missing_from(number).or_else(|| meta.extent.holes.iter().find(is_ahead).cloned())
    }

    /// Returns the block's payload exactly as it was ingested. Near the head it comes from a shared
    /// cache. It blocks the thread.
    pub fn payload(&self, block: &StoredBlock) -> Result<Bytes, StoreError> {
        let part = Part::Payload(block.payload.checksum);
        self.shared(&block.header.id, part, || self.stored_payload(block))
    }

    /// Returns the result of `load`. Near the head the result is cached, so that `load` runs once
    /// for all readers of the same part. It blocks the thread.
    pub fn shared<E>(
        &self,
        id: &BlockRef,
        part: Part,
        load: impl FnOnce() -> Result<Bytes, E>,
    ) -> Result<Bytes, E> {
        if !self.is_near_head(id) {
            return load();
        }
        self.shared.parts.get_or_insert_with(&(self.key, id.clone(), part), load)
    }

    /// Returns the payload's stored zstd frame without decompressing it, or `None` if the frame
    /// is stripped, needs a dictionary or cannot be read. It blocks the thread.
    pub fn frame(&self, id: &BlockRef) -> Option<Bytes> {
        let copy = |frame: &[u8]| {
            let is_plain =
                !frame.starts_with(&[STRIPPED]) && get_dict_id_from_frame(frame).is_none();
            Ok(is_plain.then(|| Bytes::copy_from_slice(frame)))
        };
        self.with_cell(id, Column::Payload, copy).ok()??
    }

    /// Reads and verifies the stored payload, bypassing the head cache. It blocks the thread.
    pub fn stored_payload(&self, block: &StoredBlock) -> Result<Bytes, StoreError> {
        let id = &block.header.id;
        match self.with_cell(id, Column::Payload, |frame| self.decode_payload(block, frame)) {
            Ok(Some(payload)) => Ok(payload),
            Ok(None) => Err(self.lacks_payload(id)),
            Err(StoreError::Corrupt(cause)) => Err(self.explain(id, cause)),
            Err(error) => Err(error),
        }
    }

    /// Decompresses a block's stored frame, and checks the result against the block's checksum.
    pub fn decode_payload(&self, block: &StoredBlock, frame: &[u8]) -> Result<Bytes, StoreError> {
        let stripped = frame.strip_prefix(&[STRIPPED]);
        let len = block.payload.len as usize;
        let mut inflated = self.inflate(block.header.number(), stripped.unwrap_or(frame), len)?;
        if let Some(payload) = inflated.as_mut().filter(|_| stripped.is_some()) {
            self.kind().restore(payload);
        }
        payload::checked(block, inflated)
    }

    /// Returns the payload, but does not restore what compaction has stripped from it. Such a one is
    /// guarded only by the checksums of its storage, as rows are. It blocks the thread.
    pub fn payload_maybe_stripped(&self, block: &StoredBlock) -> Result<Bytes, StoreError> {
        let id = &block.header.id;
        let read = |frame: &[u8]| match frame.strip_prefix(&[STRIPPED]) {
            Some(frame) => {
                Ok(self.inflate(id.number, frame, block.payload.len as usize)?.map(Bytes::from))
            }
            None => self.decode_payload(block, frame).map(Some),
        };
        let found = (!self.is_near_head(id)).then(|| self.with_cell(id, Column::Payload, read));
        match found {
            Some(Ok(Some(Some(payload)))) => Ok(payload),
            Some(Err(error @ StoreError::Transient(_))) => Err(error),
            _ => self.payload(block),
        }
    }

    fn is_near_head(&self, id: &BlockRef) -> bool {
        id.number + NEAR_HEAD > self.state.borrow().meta.head().map_or(0, Header::number)
    }

    /// Builds the error for a block whose payload is neither in the store nor in the archive.
    pub fn lacks_payload(&self, id: &BlockRef) -> StoreError {
        self.explain(id, format!("block {id} has no payload"))
    }

    /// Builds the error for a block's data that cannot be read. It is `Absent` if the block was
    /// dropped on purpose, and otherwise `Corrupt` with the text `damage`.
    pub fn explain(&self, id: &BlockRef, damage: impl Into<Arc<str>>) -> StoreError {
        let dropped = || {
            let snapshot = self.snapshot()?;
            match snapshot.side_block(id)?.map(|side_block| side_block.standing) {
                Some(Standing::Dropped) => {
                    let cause = format!("block {id} is an old orphan, and only its header is kept");
                    Err(StoreError::Absent(cause.into()))
                }
                Some(Standing::Waiting | Standing::Linked) => Ok(()),
                None => Ok(snapshot.check_start(id.number)?),
            }
        };
        dropped().err().unwrap_or_else(|| StoreError::corrupt(damage))
    }

    /// Finds out whether a block is stored and sound, by reading its payload. Ingest never waits
    /// for the archive, so an evicted block is assumed to be intact. It blocks the thread.
    pub fn holding(&self, id: &BlockRef) -> Result<Holding, StoreError> {
        if self.state.borrow().meta.archive_only.contains(id.number) {
            return Ok(Holding::Intact);
        }
        let Some(block) = self.snapshot()?.block(id)? else { return Ok(Holding::Absent) };
        if self.is_evicted(id.number) {
            return Ok(Holding::Intact);
        }
        match self.stored_payload(&block) {
            Ok(_) => Ok(Holding::Intact),
            Err(StoreError::Absent(_)) => Ok(Holding::Absent),
            Err(StoreError::Corrupt(_)) => Ok(Holding::Damaged),
            Err(error) => Err(error),
        }
    }
}

/// The caches, the kinds and the archive client that all chains of a store share.
pub(super) struct Caches {
    /// The head cache, which holds decompressed parts of the blocks near each chain's head.
    parts: ByteCache<(ChainKey, BlockRef, Part), Bytes>,
    pub kinds: Kinds,
    pub dictionaries: Dictionaries,
    pub archive_client: Option<Arc<ArchiveClient>>,
}

impl Caches {
    pub(super) fn new(
        budget: MemoryBudget,
        kinds: Kinds,
        archive_client: Option<Arc<ArchiveClient>>,
    ) -> Self {
        Self {
            kinds,
            archive_client,
            parts: byte_cache(budget.bytes(Share::HeadCache)),
            dictionaries: Dictionaries::new(budget.bytes(Share::DictionaryCache)),
        }
    }
}
