//! Decides at start-up how a store and an archive relate, and brings them in step.
//!
//! A store continues the archive's history if its outbox has the archive's revision. It then sends what
//! follows. A store with no streams takes the archive's. In any other case one side would lose streams, so
//! the node does not start unless it is told which.

use std::{
    collections::HashSet,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use bytesize::ByteSize;
use slatedb::{CloseReason, ErrorKind};

use super::{
    Options,
    database::{self, Database, FOLDER, RUNTIME, State},
};
use crate::{
    archive::ArchiveClient,
    store::{
        Batch, Direction, RawChange, Read, Store, StoreError,
        kv::{OutboxEntry, OutboxKey, Revision, StreamKey, SubscriptionKey, TakeoverKey},
        replicated::{CREDENTIALS, FIRST_BYTES, FRAGMENTS},
    },
};

/// SlateDB retries for ever, so each step has this long.
const STEP_TIME: Duration = Duration::from_secs(180);
/// Copies in either direction go in pages of this size.
const PAGE_BYTES: usize = if cfg!(test) { 1000 } else { 16 << 20 };
/// Catching up is atomic up to this size, which is more than a crash can leave behind with default limits.
const CATCH_UP_BYTES: usize = if cfg!(test) { 2000 } else { 320 << 20 };
/// A scan does not keep compaction from deleting its tables for ever, so it is begun again after this long.
const SCAN_TIME: Duration = Duration::from_secs(300);
const ENTRIES_PER_READ: usize = 1024;
const REPORT_PERIOD: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error(
        "the streams in {0} have moved on without this data folder: another node has taken them over, or \
         the folder is an old copy. Nothing was changed. Add --take-over-streams to replace the folder's \
         streams and keys with the archive's, or use --archive-streams off to serve the folder's own"
    )]
    Superseded(String),
    #[error(
        "{0} and this data folder hold different streams. Nothing was changed. Name another --archive, or \
         add --take-over-streams to replace the folder's streams and keys with the archive's"
    )]
    Unrelated(String),
    #[error(
        "another node was copying its streams to {0}, or sending a long backlog, and did not finish. Start \
         that node again. Deleting {FOLDER}/ in the archive lets this one start, but loses every stream there"
    )]
    IncompleteArchive(String),
    #[error(
        "this data folder holds only a part of an archive's streams. Start it with the --archive and \
         --archive-streams of the takeover that was interrupted"
    )]
    IncompleteFolder,
    #[error("another node took over the streams in {0} while this one was starting")]
    Fenced(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Makes a store forget its stream archive.
pub fn detach(store: &Store) -> Result<(), AttachError> {
    check_whole(store)?;
    let mut batch = Batch::default();
    batch.delete_range(&OutboxKey::ALL);
    Ok(store.revision().map_or(Ok(()), |_| store.commit_unrecorded(batch))?)
}

/// Checks a store that is served without a stream archive, and warns if it has had one.
pub fn notice_unarchived(store: &Store) -> Result<(), AttachError> {
    if store.revision().is_some() {
        tracing::warn!(
            "streams are on this disk alone until --archive-streams is given again. Their changes are \
             noted for that, which takes space, unless you give --archive-streams off"
        );
    }
    check_whole(store)
}

fn check_whole(store: &Store) -> Result<(), AttachError> {
    store.snapshot().get(&TakeoverKey)?.map_or(Ok(()), |()| Err(AttachError::IncompleteFolder))
}

enum Plan {
    /// Send all of the store's streams. An earlier attempt, if there was one, began at this revision.
    Copy(Option<Revision>),
    /// Send what has changed since this revision.
    CatchUp(Revision),
    /// Fetch the archive's streams, which are at this revision.
    TakeOver(Revision),
}

struct Attachment<'a> {
    store: &'a Store,
    client: Arc<ArchiveClient>,
    options: &'a Options,
}

/// Opens the database, and returns it with the revision that it and the store then share.
pub(super) fn attach(
    store: &Store,
    client: Arc<ArchiveClient>,
    options: &Options,
) -> Result<(Database, Revision), AttachError> {
    let objects = client.connect_for_streams()?;
    RUNTIME.block_on(database::probe(&*objects)).map_err(|error| client.unavailable(error))?;
    let attachment = Attachment { store, client: client.clone(), options };
    // Opening fences the last writer, which a node that is going to be refused must not do.
    let state = attachment.run(database::peek(objects.clone()))?;
    attachment.plan(state.as_deref().map(State::decode).transpose()?)?;
    let database = attachment.run(Database::open(client, objects))?;
    match attachment.bring_in_step(&database) {
        Ok(revision) => Ok((database, revision)),
        Err(error) => {
            RUNTIME.spawn(async move { database.close().await });
            Err(error)
        }
    }
}

impl Attachment<'_> {
    fn url(&self) -> String {
        self.client.url.to_string()
    }

    fn run<T>(
        &self,
        step: impl Future<Output = Result<T, slatedb::Error>>,
    ) -> Result<T, AttachError> {
        match RUNTIME.block_on(async { tokio::time::timeout(STEP_TIME, step).await }) {
            Ok(Ok(done)) => Ok(done),
            Ok(Err(error)) if error.kind() == ErrorKind::Closed(CloseReason::Fenced) => {
                Err(AttachError::Fenced(self.url()))
            }
            Ok(Err(error)) => Err(self.client.unavailable(error).into()),
            Err(_) => Err(self.client.unavailable(format!("no answer in {STEP_TIME:?}")).into()),
        }
    }

    /// Whether a takeover would replace something. What an interrupted one has left does not count.
    fn has_history(&self) -> Result<bool, StoreError> {
        let snapshot = self.store.snapshot();
        let has_any = self.store.revision().is_some()
            || snapshot.first(StreamKey::under("", None))?.is_some()
            || snapshot.first(SubscriptionKey::ALL)?.is_some();
        Ok(has_any && snapshot.get(&TakeoverKey)?.is_none())
    }

    fn plan(&self, state: Option<State>) -> Result<Plan, AttachError> {
        let Some(State { revision, is_whole, .. }) = state else {
            return check_whole(self.store).map(|()| Plan::Copy(None));
        };
        let entry = self.store.snapshot().get(&OutboxKey(revision.sequence))?;
        match (entry.is_some_and(|entry| entry.revision == revision), is_whole) {
            (true, true) => Ok(Plan::CatchUp(revision)),
            (true, false) => Ok(Plan::Copy(Some(revision))),
            (false, false) => Err(AttachError::IncompleteArchive(self.url())),
            _ if self.options.replaces_local || !self.has_history()? => {
                Ok(Plan::TakeOver(revision))
            }
            _ if self.store.revision().is_some() => Err(AttachError::Superseded(self.url())),
            _ => Err(AttachError::Unrelated(self.url())),
        }
    }

    fn bring_in_step(&self, database: &Database) -> Result<Revision, AttachError> {
        let fenced_at = Instant::now();
        let state = self.run(database.state())?.as_deref().map(State::decode).transpose()?;
        let plan = self.plan(state)?;
        if let Plan::TakeOver(revision) = plan {
            self.take_over(database, revision)?;
        }
        // The stored lease must stand until it has run out, in case this node is fenced in its turn.
        thread::sleep(
            state.map_or(Duration::ZERO, |it| it.lease()).saturating_sub(fenced_at.elapsed()),
        );

        let revision = self.store.claim_revision()?;
        let (from, is_copy) = match plan {
            Plan::Copy(earlier) => (earlier.unwrap_or(revision), true),
            Plan::CatchUp(from) | Plan::TakeOver(from) => (from, false),
        };
        let rest = self.send(database, from, is_copy)?;
        self.run(database.write(rest, State::new(revision, true, self.options.lease())))?;
        Ok(revision)
    }

    /// Sends the keys that have changed since a revision, or with `is_copy` all keys. Returns the last of
    /// them, which are to be written with the new revision.
    fn send(
        &self,
        database: &Database,
        from: Revision,
        is_copy: bool,
    ) -> Result<Vec<RawChange>, AttachError> {
        let mut progress = Progress::new("copying streams to the archive");
        let mut limit = if is_copy { PAGE_BYTES } else { CATCH_UP_BYTES };
        let (mut page, mut bytes) = (Vec::new(), 0);
        let mut add = |change: RawChange| {
            if bytes > limit {
                self.run(
                    database
                        .write(std::mem::take(&mut page), State::new(from, false, Duration::ZERO)),
                )?;
                progress.add(std::mem::take(&mut bytes));
                if std::mem::replace(&mut limit, PAGE_BYTES) != PAGE_BYTES {
                    tracing::warn!(
                        "the archive is far behind, and cannot be taken over until it has caught up"
                    );
                }
            }
            bytes += change.size();
            page.push(change);
            Ok::<_, AttachError>(())
        };

        let snapshot = self.store.snapshot();
        if is_copy {
            snapshot
                .replicated(|key, value| add(RawChange::Put(key, Bytes::copy_from_slice(value))))?;
        }
        // A stream's record and its producers change again and again, but a fragment does not.
        let mut sent = HashSet::new();
        let mut next = from.sequence + 1;
        loop {
            let entries = snapshot.scan(
                OutboxKey(next)..OutboxKey::ALL.end,
                Direction::Up,
                ENTRIES_PER_READ,
            )?;
            let Some(last) = entries.last() else { break };
            next = last.revision.sequence + 1;
            for OutboxEntry { keys, deleted_ranges, .. } in entries {
                let mut keys =
                    keys.into_iter().filter(|key| key[0] == FRAGMENTS || sent.insert(key.clone()));
                keys.try_for_each(|key| add(snapshot.current(key)?))?;
                deleted_ranges
                    .into_iter()
                    .try_for_each(|keys| add(RawChange::DeleteRange(keys)))?;
            }
        }
        Ok(page)
    }

    /// Replaces the store's streams with the archive's. API keys that were made for this node's first
    /// start are kept, and noted in the outbox.
    fn take_over(&self, database: &Database, revision: Revision) -> Result<(), AttachError> {
        tracing::info!("taking over the streams in {}", self.url());
        let mut batch = Batch::default();
        batch.delete_replicated(self.has_history()?);
        batch.delete_range(&OutboxKey::ALL);
        batch.put(&TakeoverKey, &());
        self.store.commit_unrecorded(batch)?;
        let mut own_keys = Vec::new();
        self.store.snapshot().replicated(|key, _| {
            own_keys.push(key);
            Ok::<_, StoreError>(())
        })?;

        // Credentials go in with the end of the takeover. An interrupted one would otherwise leave keys that
        // the next attempt took for the store's own, although they had been revoked meanwhile.
        let mut last = Batch::default();
        let mut progress = Progress::new("fetching streams from the archive");
        let mut start = Some(vec![FIRST_BYTES.start]);
        while let Some(key) = start.take() {
            let began = Instant::now();
            let mut entries = self.run(database.scan(key..vec![FIRST_BYTES.end], 2 << 20))?;
            while start.is_none() {
                let page = self.run(read_page(&mut entries))?;
                let Some(end) = page.last().map(|entry| [&*entry.key, &[0]].concat()) else {
                    break;
                };
                let mut batch = Batch::default();
                for entry in page {
                    match entry.key[0] {
                        CREDENTIALS => {
                            last.put_raw(&entry.key, Bytes::copy_from_slice(&entry.value))?
                        }
                        _ => batch.put_raw(&entry.key, entry.value)?,
                    }
                }
                self.store.check_room(batch.size())?;
                progress.add(batch.size());
                self.store.commit(batch)?;
                start = (began.elapsed() > SCAN_TIME).then_some(end);
            }
        }

        for tombstone in self.run(database.tombstones(usize::MAX))? {
            last.delete_raw_range(&tombstone.keys)?;
        }
        last.put(&OutboxKey(revision.sequence), &OutboxEntry::of(revision, Vec::new()));
        let next = Revision { sequence: revision.sequence + 1, writer: fastrand::u64(..) };
        last.put(&OutboxKey(next.sequence), &OutboxEntry::of(next, own_keys));
        last.delete(&TakeoverKey);
        Ok(self.store.commit_unrecorded(last)?)
    }
}

async fn read_page(
    entries: &mut slatedb::DbIterator,
) -> Result<Vec<slatedb::KeyValue>, slatedb::Error> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    while bytes < PAGE_BYTES
        && let Some(entry) = entries.next().await?
    {
        bytes += entry.key.len() + entry.value.len();
        page.push(entry);
    }
    Ok(page)
}

/// Logs now and then how much a long copy has moved.
struct Progress {
    work: &'static str,
    bytes: u64,
    reported_at: Instant,
}

impl Progress {
    fn new(work: &'static str) -> Self {
        Self { work, bytes: 0, reported_at: Instant::now() }
    }

    fn add(&mut self, bytes: usize) {
        self.bytes += bytes as u64;
        if self.reported_at.elapsed() > REPORT_PERIOD {
            self.reported_at = Instant::now();
            tracing::info!("{}: {} so far", self.work, ByteSize(self.bytes));
        }
    }
}
