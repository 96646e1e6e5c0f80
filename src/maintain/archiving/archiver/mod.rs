//! A running node's work on its archive. One thread does it for all chains, a little of each in turn,
//! and holds no lock that ingest needs while it waits for the network.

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
    store::{Batch, StoreError, kv::Archived},
};

const TICK: Duration = Duration::from_millis(250);
/// How often a replica asks for a new catalog, and a node tries again after a failure.
const POLL: Duration = Duration::from_secs(2);
/// An object that was read back within this time is not read again before eviction.
const VERIFIED_FOR: Duration = Duration::from_secs(600);

pub struct Archiver {
    options: Options,
    chains: Vec<ChainArchiver>,
}

struct ChainArchiver {
    chain: Arc<Chain>,
    archive: Arc<ChainArchive>,
    /// A replica's.
    writer: Option<SharedWriter>,
    /// The last that was found to agree with the chain.
    catalog: Option<Arc<Catalog>>,
    next_try: Instant,
    /// The partial segments that are due, and since when they have been just these.
    partial_segments: Since<Ranges>,
    /// The uploads that failed, so that the next attempt takes up the object that each may have left.
    failed: Vec<(Job, Attempts)>,
    /// Kept over a failure to publish, so that it is not uploaded again.
    ready: Vec<Ready>,
    /// Segments that are passed over for a while because they are damaged.
    damaged: Option<Since<Damage>>,
    /// When each object was last read back, by its id.
    verified: HashMap<u64, Instant>,
    /// Segments that are to be uploaded again, because their objects are missing or damaged.
    unsound: Ranges,
    /// Segments that have no equal and sound copy in the archive, and will get none.
    pinned: Ranges,
    /// The archived segments in the store when they were last counted, and their bytes.
    local: Ranges,
    local_bytes: u64,
    /// The bytes evicted since space was last given back.
    unreclaimed: Since<u64>,
}

/// A value, with the time from which it counts.
struct Since<T> {
    value: T,
    since: Instant,
}

impl<T> Since<T> {
    fn now(value: T) -> Self {
        Self { value, since: Instant::now() }
    }
}

struct Damage {
    numbers: Ranges,
    /// What was wrong with the first of them.
    cause: StoreError,
}

impl Archiver {
    pub fn new(options: Options) -> Self {
        Self { options, chains: Vec::new() }
    }

    /// A replica's empty chain has the archive's history when this returns.
    pub fn add(
        &mut self,
        chain: &Arc<Chain>,
        writer: Option<&SharedWriter>,
    ) -> Result<(), MaintainError> {
        let (Some(archive), is_replica) = (chain.archive.clone(), self.options.is_replica) else {
            return Ok(());
        };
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

    /// It runs until what this returns is dropped.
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

    /// Returns whether there may be more to do at once.
    fn round(&mut self) -> bool {
        let mut is_busy = false;
        for index in 0..self.chains.len() {
            // A chain may use what the others leave, and is always due an equal share.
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
    fn step(&mut self, share: Option<u64>) -> Result<bool, MaintainError> {
        let has_uploaded = match self.writer.clone() {
            Some(writer) => self.follow(&writer).map(|()| false)?,
            None => self.upload()?,
        };
        let has_evicted = share.map_or(Ok(false), |share| self.evict(share))?;
        Ok(has_uploaded || has_evicted)
    }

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

    /// Takes a catalog that agrees with the chain as the one to go by.
    fn accept(&mut self, catalog: Arc<Catalog>) -> Result<(), StoreError> {
        let record = Archived { published: catalog.covered(), ..(*self.chain.archived()).clone() };
        if record != *self.chain.archived() {
            self.chain.save_archived(record, Batch::default())?;
        }
        self.catalog = Some(catalog);
        Ok(())
    }

    fn follow(&mut self, writer: &SharedWriter) -> Result<(), MaintainError> {
        let catalog =
            if self.catalog.is_some() { self.archive.poll()? } else { self.archive.load()? };
        self.take_in(writer, catalog)
    }

    /// Gives a replica's chain the history that a catalog has, if the two agree.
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
        Ok(self.accept(catalog)?)
    }
}
