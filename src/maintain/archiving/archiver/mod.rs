//! The background work that a running node does on its archive. One thread serves all chains, a
//! step of each in turn. While it waits for the network, it holds no lock that ingest needs.

mod evicting;
mod uploading;

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::{Sender, bounded};

use super::{
    Options,
    agree::agree,
    start_audit,
    upload::{Job, Ready},
};
use crate::{
    archive::{ArchiveFailure, Attempts, Catalog, ChainArchive},
    chain::{Chain, SharedWriter},
    maintain::MaintainError,
    priority::set_low_priority,
    ranges::Ranges,
    store::{
        Batch, Read, StoreError,
        kv::{Archived, ForeignKey},
    },
};

/// How long the thread sleeps after a round that found nothing to do.
const TICK: Duration = Duration::from_millis(250);
/// How often a replica asks for a new catalog, and how long any node waits after a failure.
const POLL: Duration = Duration::from_secs(2);
/// An object that was read back within this time is not read again before eviction.
const VERIFIED_FOR: Duration = Duration::from_secs(600);

/// Uploads segments on a primary, follows the catalog on a replica, and evicts on both.
pub struct Archiver {
    options: Options,
    chains: Vec<ChainArchiver>,
}

/// The archiver's state for one chain.
struct ChainArchiver {
    chain: Arc<Chain>,
    archive: Arc<ChainArchive>,
    /// On a replica, this is the writer that adds the archive's history to the chain. A primary has
    /// `None`, so this field also decides between following and uploading.
    writer: Option<SharedWriter>,
    /// The latest catalog that was checked against the chain. It is cleared to force a new check.
    catalog: Option<Arc<Catalog>>,
    next_try: Instant,
    /// The partial segments that are due for upload, and when that set last changed.
    partial_segments: Since<Ranges>,
    /// The uploads that failed. The next attempt reuses the object that each may have left.
    failed: Vec<(Job, Attempts)>,
    /// Objects that are uploaded but not published. They are kept if publishing fails, so that they
    /// need not be uploaded again.
    ready: Vec<Ready>,
    /// Segments whose local data is damaged. They are not uploaded again for a while.
    damaged: Option<Since<Damage>>,
    /// When each object was last read back, by its id.
    verified: HashMap<u64, Instant>,
    /// Segments that must be uploaded again, because their objects are missing or damaged.
    unsound: Ranges,
    /// Segments that are not evicted, because the archive's copy differs or is damaged and this
    /// node will not replace it.
    pinned: Ranges,
    /// The numbers of other nodes' objects that have been compared with this node's blocks.
    compared: Ranges,
    /// The segments that could be evicted when they were last counted.
    local: Ranges,
    /// The size of those segments, measured as the size of their objects.
    local_bytes: u64,
    /// The bytes that have been evicted since disk space was last reclaimed.
    unreclaimed: Since<u64>,
}

/// A value, and the time at which it was set.
struct Since<T> {
    value: T,
    since: Instant,
}

impl<T> Since<T> {
    fn now(value: T) -> Self {
        Self { value, since: Instant::now() }
    }
}

/// Segments that could not be packed because their local data is damaged.
struct Damage {
    numbers: Ranges,
    /// What was wrong with the first of them.
    cause: StoreError,
}

impl Archiver {
    pub fn new(options: Options) -> Self {
        Self { options, chains: Vec::new() }
    }

    /// Adds a chain to the archiver. A replica skips a chain that has no writer. If a replica's
    /// chain is empty, it is bootstrapped from the archive before this returns.
    pub fn add(
        &mut self,
        chain: &Arc<Chain>,
        writer: Option<&SharedWriter>,
    ) -> Result<(), MaintainError> {
        let Some(archive) = chain.archive.clone() else { return Ok(()) };
        let is_replica = self.options.is_replica;
        if is_replica && writer.is_none() {
            return Ok(());
        }
        if chain.is_replica() != is_replica {
            chain.save_archived(
                Archived { is_replica, ..(*chain.archived()).clone() },
                Batch::default(),
            )?;
        }
        let mut archiver = ChainArchiver {
            chain: chain.clone(),
            archive,
            writer: writer.filter(|_| is_replica).cloned(),
            catalog: None,
            next_try: Instant::now(),
            partial_segments: Since::now(Ranges::default()),
            failed: Vec::new(),
            ready: Vec::new(),
            damaged: None,
            verified: HashMap::new(),
            unsound: Ranges::default(),
            pinned: Ranges::default(),
            compared: Ranges::default(),
            local: Ranges::default(),
            local_bytes: 0,
            unreclaimed: Since::now(0),
        };
        if let Some(writer) =
            archiver.writer.clone().filter(|_| chain.state().meta.head().is_none())
        {
            // The catalog was loaded a moment ago, to create the chain.
            archiver.take_in(&writer, archiver.archive.poll()?)?;
        }
        self.chains.push(archiver);
        Ok(start_audit(chain)?)
    }

    /// Starts the archiver's thread, which runs until the returned sender is dropped.
    pub fn start(mut self) -> io::Result<Sender<()>> {
        let (running, stopped) = bounded(0);
        let run = move || {
            set_low_priority();
            let mut pause = Duration::ZERO;
            while stopped.recv_timeout(pause).is_err_and(|error| error.is_timeout()) {
                pause = if self.round() { Duration::ZERO } else { TICK };
            }
        };
        thread::Builder::new().name("archiver".into()).spawn(run).map(|_| running)
    }

    /// Takes a step for each chain that is due, and returns whether more work may be waiting.
    fn round(&mut self) -> bool {
        let mut is_busy = false;
        for index in 0..self.chains.len() {
            // A chain may use whatever the others leave of the budget, and always gets at least an
            // equal share.
            let all: u64 = self.chains.iter().map(|archiver| archiver.local_bytes).sum();
            let count = self.chains.len() as u64;
            let archiver = &mut self.chains[index];
            let share =
                |budget: u64| budget.saturating_sub(all - archiver.local_bytes).max(budget / count);
            let share = self.options.local_budget.map(share);
            if archiver.next_try <= Instant::now() {
                let outcome = archiver.step(share);
                is_busy |= archiver.report(outcome);
            }
        }
        is_busy
    }
}

impl ChainArchiver {
    /// Uploads or follows the catalog, and then evicts down to `share` bytes. It returns whether it
    /// uploaded or evicted anything.
    fn step(&mut self, share: Option<u64>) -> Result<bool, MaintainError> {
        let has_uploaded = match self.writer.clone() {
            Some(writer) => self.follow(&writer).map(|()| false)?,
            None => self.upload()?,
        };
        let has_evicted = share.map_or(Ok(false), |share| self.evict(share))?;
        Ok(has_uploaded || has_evicted)
    }

    /// Puts a step's outcome in the archive's status, logs any change, and schedules the next step.
    /// It returns whether the step did any work.
    fn report(&mut self, outcome: Result<bool, MaintainError>) -> bool {
        let name = self.chain.name();
        let is_busy = matches!(outcome, Ok(true));
        let failure = outcome.err().map(|error| ArchiveFailure {
            is_permanent: matches!(error, MaintainError::Refused(_)),
            cause: error.to_string(),
        });
        if failure.is_some() || self.writer.is_some() && !is_busy {
            self.next_try = Instant::now() + POLL;
        }
        self.catalog.take_if(|_| failure.is_some());
        let damage = |damage: &Since<Damage>| ArchiveFailure {
            cause: format!(
                "a segment cannot be archived: {}. Stop the node and run: {}",
                damage.value.cause,
                self.chain.state().command("verify")
            ),
            is_permanent: false,
        };
        let failure = failure.or(self.damaged.as_ref().map(damage));
        let mut reported = self.archive.archiver_failure.lock();
        match (reported.as_ref().map(|it| it.is_permanent), &failure) {
            (Some(_), None) => tracing::info!(chain = name, "the archive is in step again"),
            (before, Some(now)) if before != Some(now.is_permanent) => {
                tracing::error!(chain = name, "{}", now.cause);
            }
            _ => {}
        }
        *reported = failure;
        is_busy
    }

    /// Makes a checked catalog the current one, and records in the store which blocks it covers, and which
    /// of those are new without being among the `uploaded` ones.
    fn accept(&mut self, catalog: Arc<Catalog>, uploaded: &Ranges) -> Result<(), StoreError> {
        let before = self.chain.archived();
        let record = Archived { published: catalog.covered(), ..(*before).clone() };
        if record != *before {
            let key = ForeignKey(self.chain.key);
            let mut foreign = self.chain.store.snapshot().get(&key)?.unwrap_or_default();
            foreign.add(&record.published.without(&before.published));
            let mut batch = Batch::default();
            batch.put(&key, &foreign.without(uploaded));
            self.chain.save_archived(record, batch)?;
        }
        self.catalog = Some(catalog);
        Ok(())
    }

    /// Fetches the latest catalog for a replica, and applies it.
    fn follow(&mut self, writer: &SharedWriter) -> Result<(), MaintainError> {
        let catalog =
            if self.catalog.is_some() { self.archive.poll()? } else { self.archive.load()? };
        self.take_in(writer, catalog)
    }

    /// Bootstraps a replica's chain from a catalog, if the chain is empty or is proven to have the
    /// same history.
    fn take_in(
        &mut self,
        writer: &SharedWriter,
        catalog: Arc<Catalog>,
    ) -> Result<(), MaintainError> {
        let is_proven = agree(&self.chain, &self.archive, &catalog)?;
        let maintenance_lock = self.chain.maintenance_lock();
        let mut writer = writer.lock();
        if is_proven || self.chain.state().meta.head().is_none() {
            writer.bootstrap(&catalog)?;
        }
        drop((writer, maintenance_lock));
        Ok(self.accept(catalog, &Ranges::default())?)
    }
}
