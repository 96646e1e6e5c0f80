//! Creating streams and forks. A fork copies nothing: it lists the streams that supply its past.

use std::{ops::ControlFlow, sync::Arc};

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    AccessError, ContentType, CreateError, Offset, Precondition, ReadError, StreamPath,
    StreamState, Streams,
    change::Change,
    content::{self, Fragments},
    expiry, json, read,
    slot::{Slot, Staged},
};
use crate::store::{
    Snapshot, WriteHandle, blocking,
    kv::{
        Ancestor, Expiry, LastStreamKey, Origin, StreamId, StreamRecord, StreamTimelinesKey,
        Timelines,
    },
};

/// A request to create a stream or a fork.
#[derive(Default)]
pub struct Create<'a> {
    pub content_type: Option<&'a str>,
    /// If this is `None`, a fork inherits its source's expiry, and another stream never expires.
    pub expiry: Option<Expiry>,
    pub closed: bool,
    pub fork: Option<Fork>,
    pub precondition: Precondition,
    pub body: Bytes,
    /// The request's share of the memory budget, which is held until the body has been written.
    pub memory: Option<OwnedSemaphorePermit>,
}

/// Which stream to fork, and where.
#[derive(Clone)]
pub struct Fork {
    pub source: StreamPath,
    /// Where the fork leaves its source. The default is the source's tail.
    pub offset: Option<Offset>,
    /// How many more bytes, or JSON messages, to inherit past the offset.
    pub sub_offset: u64,
}

/// A fork's source as it was when the fork's position was worked out.
struct Source {
    slot: Arc<Slot>,
    state: StreamState,
    /// The position of the offset that the request gave.
    fork_position: u64,
    /// The position up to which the fork inherits: `fork_position`, moved on by the sub-offset.
    position: u64,
}

/// The stream, and whether this request created it.
type Created = (StreamState, bool);

impl Streams {
    /// Creates a stream at `path`. If one with the same settings is there already, it is returned.
    pub async fn create(
        &self,
        path: &StreamPath,
        mut create: Create<'_>,
    ) -> Result<Created, CreateError> {
        let slot = self.open(path).await?;
        loop {
            // A repeated request must succeed whatever has become of its source or its body.
            let exists = slot.staged.lock().state.is_some();
            let mut fresh = None;
            if !exists {
                self.store.check_room(create.body.len())?;
                let source = match &create.fork {
                    Some(fork) => Some(self.find_source(fork, create.content_type).await?),
                    None => None,
                };
                let is_json = ContentType(content_type(&create, source.as_ref())).is_json();
                fresh = Some((source, self.prepare(create.body.clone(), is_json).await??));
            }
            if let Some((outcome, write)) = self.stage_creation(&slot, &mut create, fresh) {
                write.durable().await?;
                return outcome;
            }
        }
    }

    async fn find_source(
        &self,
        fork: &Fork,
        content_type: Option<&str>,
    ) -> Result<Source, CreateError> {
        let slot = self.open(&fork.source).await?;
        // The fork is checked against the staged state later, so let the committed state catch up.
        self.wait_until_committed(&slot).await?;
        let state =
            StreamState::usable(slot.committed.borrow().as_ref()).cloned().map_err(source_error)?;
        if content_type.is_some_and(|given| !state.content_type().matches(given)) {
            return Err(CreateError::SourceContentType(state.record.content_type.clone()));
        }
        if state.record.ancestors().len() >= self.options.max_fork_depth {
            return Err(CreateError::TooDeep(self.options.max_fork_depth));
        }
        let offset = fork.offset.unwrap_or(state.tail_offset());
        let fork_position = state.position(offset).map_err(CreateError::ForkOffset)?;

        let store = self.store.clone();
        let source = state.clone();
        let sub_offset = fork.sub_offset;
        let found =
            blocking(move || advance(&store.snapshot(), &source, fork_position, sub_offset)).await;
        match self.explain_missing_data(&slot, &state, fork_position, found).await {
            Ok(Some(position)) => Ok(Source { slot, state, fork_position, position }),
            Ok(None) => Err(CreateError::SubOffset),
            Err(ReadError::Access(error)) => Err(source_error(error)),
            Err(error) => Err(CreateError::ForkOffset(error)),
        }
    }

    /// Stages and queues the creation. Returns `None`, for the caller to try again, if the path or
    /// the source has changed since `fresh` was prepared.
    fn stage_creation(
        &self,
        slot: &Arc<Slot>,
        create: &mut Create,
        fresh: Option<(Option<Source>, Fragments)>,
    ) -> Option<(Result<Created, CreateError>, WriteHandle)> {
        let mut last_id = self.structure.lock();
        let mut staged = slot.staged.lock();
        let mut change = Change::default();
        if let Err(failed) = create.precondition.check(staged.state.as_ref()) {
            change.depends_on(slot);
            return Some((Err(failed.into()), change.submit(self)));
        }
        if let Some(state) = &staged.state {
            change.depends_on(slot);
            return Some((
                check_same(state, create).map(|()| (state.clone(), false)),
                change.submit(self),
            ));
        }
        let (source, fragments) = fresh?;
        let mut locked_source = None;
        if let Some(source) = &source {
            let other = Some(&source.slot).filter(|other| !Arc::ptr_eq(other, slot))?;
            let staged = other.staged.lock();
            let state = with_fork(source, &staged)?;
            locked_source = Some((other, staged, state));
        }
        let inherited = source.as_ref().map_or(0, |it| it.position - it.state.record.trim_point);
        if let Err(exceeded) = slot.quotas.take(inherited + content::size_of(&fragments)) {
            return Some((Err(exceeded.into()), WriteHandle::default()));
        }
        if let Some((other, staged, state)) = &mut locked_source {
            change.set(other, staged, Some(state.clone()));
        }

        let now = self.clock.now();
        // A fork's own offsets must sort after those that it inherits.
        let inherited = source.as_ref().map_or(0, |it| it.state.offset(it.position).high);
        *last_id = StreamId((last_id.0.max(inherited) + 1).max(id_at(now)));
        change.batch.put(&LastStreamKey, &last_id);
        let mut state = new_state(&slot.path, *last_id, create, source.as_ref(), now);
        if let Some(timelines) = &state.timelines {
            change.batch.put(&StreamTimelinesKey(*last_id), timelines);
        }
        if state.record.expiry != Expiry::Never {
            let at = state.record.alive_until.max(now);
            change.move_expiry_check(&mut state, Some(at));
        }
        change.extend(&mut state, &fragments);
        change.batch.memory = create.memory.take();
        staged.expires_at = state.record.alive_until;
        change.set(slot, &mut staged, Some(state.clone()));
        self.mark_if_oversized(slot, &state);
        Some((Ok((state, true)), change.submit(self)))
    }
}

/// Returns the source's state with a new fork counted in it, or `None` if the source has been deleted,
/// replaced or trimmed since it was found.
fn with_fork(source: &Source, staged: &Staged) -> Option<StreamState> {
    let mut state = StreamState::usable(staged.state.as_ref()).ok()?.clone();
    let found = &source.state.record;
    if (state.record.id, state.record.trim_point) != (found.id, found.trim_point) {
        return None;
    }
    let record = Arc::make_mut(&mut state.record);
    record.forks += 1;
    record.pinned = record.pinned.max(source.position);
    Some(state)
}

/// Returns the lowest id that is given out at this time. Ids follow the clock, so that even a new
/// store does not repeat an earlier store's.
pub(super) fn id_at(now: u64) -> u64 {
    Offset::FIRST_DOUBLED_ID + now.saturating_mul(1000).min(3 * Offset::LIMIT / 10)
}

fn content_type<'a>(create: &Create<'a>, source: Option<&'a Source>) -> &'a str {
    let inherited = source.map(|source| source.state.record.content_type.as_str());
    inherited.or(create.content_type).unwrap_or(ContentType::DEFAULT)
}

fn new_state(
    path: &StreamPath,
    id: StreamId,
    create: &Create,
    source: Option<&Source>,
    now: u64,
) -> StreamState {
    let origin = source.zip(create.fork.as_ref()).map(|(source, fork)| {
        let record = &source.state.record;
        let older = record
            .ancestors()
            .iter()
            .map(|it| Ancestor { end: source.position.min(it.end), ..*it });
        Origin {
            source: record.path.clone(),
            fork_position: source.fork_position,
            sub_offset: fork.sub_offset,
            inherited_expiry: create.expiry.is_none(),
            ancestors: older
                .chain([Ancestor { stream: record.id, end: source.position }])
                .collect(),
        }
    });
    let expiry = create.expiry.or(source.map(|s| s.state.record.expiry)).unwrap_or(Expiry::Never);
    let record = StreamRecord {
        path: path.to_shared(),
        id,
        content_type: content_type(create, source).to_owned(),
        expiry,
        alive_until: expiry::deadline(expiry, now),
        expiry_check_at: None,
        trim_point: source.map_or(0, |source| source.state.record.trim_point),
        last_seq: None,
        closed: create.closed,
        closed_by: None,
        deleted: false,
        forks: 0,
        pinned: 0,
        origin,
    };
    let tail = source.map_or(0, |source| source.position);
    let timelines = source.and_then(|source| source.state.timelines.as_ref());
    let timelines = timelines.map(|it| Timelines { list: it.up_to(tail).to_vec(), ..**it }.into());
    StreamState { record: Arc::new(record), tail, timelines }
}

/// Fails unless the request asks for the same settings as the existing stream has.
fn check_same(state: &StreamState, create: &Create) -> Result<(), CreateError> {
    let record = &state.record;
    if record.deleted {
        return Err(CreateError::PathHeld);
    }
    let same_origin = match (&record.origin, &create.fork) {
        (Some(origin), Some(fork)) => {
            *origin.source == *fork.source.as_str()
                && origin.sub_offset == fork.sub_offset
                && fork.offset.is_none_or(|offset| {
                    (offset.high, offset.position())
                        == (state.offset(origin.fork_position).high, origin.fork_position)
                })
        }
        (origin, fork) => origin.is_none() && fork.is_none(),
    };
    let default_type = create.fork.is_none().then_some(ContentType::DEFAULT);
    let same_type =
        create.content_type.or(default_type).is_none_or(|t| state.content_type().matches(t));
    let same_expiry = match (create.expiry, &record.origin) {
        (None, Some(origin)) => origin.inherited_expiry,
        (asked, _) => asked.unwrap_or(Expiry::Never) == record.expiry,
    };
    let checks = [
        ("fork origin", same_origin),
        ("content type", same_type),
        ("expiry", same_expiry),
        ("closed state", create.closed == record.closed),
    ];
    checks
        .into_iter()
        .try_for_each(|(what, same)| same.then_some(()).ok_or(CreateError::Differs(what)))
}

/// Returns the position `count` bytes or messages past `fork_position`, or `None` if that is past
/// the end of the append there.
fn advance(
    snapshot: &Snapshot,
    state: &StreamState,
    fork_position: u64,
    count: u64,
) -> Result<Option<u64>, ReadError> {
    read::check_boundary(snapshot, state, fork_position)?;
    let mut left = count;
    let mut found = (count == 0).then_some(fork_position);
    if count > 0 {
        read::walk(snapshot, state, fork_position, |fragment| {
            let mut step = |end: usize| {
                left -= 1;
                (left == 0).then_some(fragment.start() + end as u64 + 1)
            };
            found = match state.content_type().is_json() {
                true => memchr::memchr_iter(json::SEPARATOR, fragment.bytes).find_map(&mut step),
                false => (0..fragment.bytes.len()).find_map(&mut step),
            };
            if found.is_some() || fragment.ends_append {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })?;
    }
    Ok(found)
}

fn source_error(error: AccessError) -> CreateError {
    match error {
        AccessError::NotFound => CreateError::SourceNotFound,
        AccessError::Deleted => CreateError::SourceDeleted,
        AccessError::Store(error) => error.into(),
    }
}
