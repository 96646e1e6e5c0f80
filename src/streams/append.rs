//! Appending and closing. Data, producer state and closure go in one batch, and only on success.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use super::{
    AppendError, ContentType, Offset, Precondition, StreamPath, StreamState, Streams,
    change::Change,
    content::{self, Fragments},
    create::id_at,
    json::InvalidJson,
    producers::Stored,
    slot::{Slot, Staged},
};
use crate::store::{
    Read, StoreError, blocking,
    kv::{ProducerKey, ProducerMark, StreamId, StreamTimelinesKey},
};

/// A producer keeps several requests in flight, and they may arrive out of order. A request that is
/// at most `REORDER_WINDOW` ahead waits up to `REORDER_WAIT` for the earlier ones before it is
/// refused.
const REORDER_WINDOW: u64 = 16;
const REORDER_WAIT: Duration = Duration::from_millis(250);

/// A request to append to a stream, to close it, or both.
#[derive(Default)]
pub struct Append<'a> {
    pub content_type: Option<&'a str>,
    pub body: Bytes,
    /// The request's share of the memory budget, which is held until the body has been written.
    pub memory: Option<OwnedSemaphorePermit>,
    /// The request's `Stream-Seq`, which must sort after the stream's last one.
    pub seq: Option<&'a [u8]>,
    pub producer: Option<ProducerMark>,
    pub close: bool,
    pub precondition: Precondition,
}

/// The result of an append that was accepted.
#[derive(Debug, PartialEq, Eq)]
pub struct Appended {
    pub stream: StreamId,
    pub tail: Offset,
    pub closed: bool,
    /// Whether data was stored. It is false for a duplicate, and for a request that only closes.
    pub stored_data: bool,
    /// How far the producer has come, if the request named one.
    pub producer: Option<ProducerProgress>,
}

/// A producer's current epoch, and the highest sequence that is stored in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ProducerProgress {
    pub epoch: u64,
    pub seq: u64,
}

/// A request's body as fragments, or `None` if the request has no body.
type Content = Option<Result<Fragments, InvalidJson>>;

/// A request with all that is needed to decide it.
struct Request<'a, 'b> {
    append: &'a mut Append<'b>,
    content: &'a Content,
    /// The mark of the last request that its producer has stored.
    known: Option<ProducerMark>,
}

impl Streams {
    /// Appends to the stream at `path`, and returns once the outcome is durable.
    pub async fn append(
        &self,
        path: &StreamPath,
        mut append: Append<'_>,
    ) -> Result<Appended, AppendError> {
        let is_json = append.content_type.is_some_and(|given| ContentType(given).is_json());
        let content = match std::mem::take(&mut append.body) {
            body if body.is_empty() => None,
            body => {
                self.store.check_room(body.len())?;
                Some(self.prepare(body, is_json).await?)
            }
        };
        let slot = self.open(path).await?;
        let mut reorder_deadline = None;
        let mut stored = None;
        loop {
            let queued = {
                let mut staged = slot.staged.lock();
                let id = append.producer.as_ref().map(|mark| &*mark.id);
                let known = id.map_or(Ok(None), |id| staged.producers.get(id, stored.as_ref()));
                known.map(|known| {
                    let mut change = Change::default();
                    change.depends_on(&slot);
                    let request = Request { append: &mut append, content: &content, known };
                    let outcome = self.stage_append(&slot, &mut staged, request, &mut change);
                    let committed = is_early(&outcome, &append).then(|| slot.committed.subscribe());
                    (outcome, change.submit(self), committed)
                })
            };
            let Ok((outcome, write, mut committed)) = queued else {
                stored = Some(Box::pin(self.look_up_producer(&slot, &append)).await?);
                continue;
            };
            if let Some(committed) = &mut committed {
                let deadline =
                    *reorder_deadline.get_or_insert_with(|| Instant::now() + REORDER_WAIT);
                if Instant::now() < deadline
                    && tokio::time::timeout_at(deadline, committed.changed()).await.is_ok()
                {
                    continue;
                }
            }
            write.durable().await?;
            return outcome;
        }
    }

    async fn look_up_producer(
        &self,
        slot: &Slot,
        append: &Append<'_>,
    ) -> Result<Stored, StoreError> {
        let (stream, durable) = {
            let staged = slot.staged.lock();
            (staged.state.as_ref().map(|state| state.record.id), staged.durable_changes(slot))
        };
        let key = stream.zip(append.producer.as_ref().map(|mark| mark.id.clone()));
        let store = self.store.clone();
        let read =
            move |(stream, id): (_, Arc<str>)| store.snapshot().get(&ProducerKey(stream, &id));
        let mark = blocking(move || key.map_or(Ok(None), read)).await?;
        Ok(Stored { mark, durable })
    }

    fn stage_append(
        &self,
        slot: &Arc<Slot>,
        staged: &mut Staged,
        Request { append, content, mut known }: Request,
        change: &mut Change,
    ) -> Result<Appended, AppendError> {
        let mut state = StreamState::usable(staged.state.as_ref())?.clone();
        let fragments = self.admit(staged, &state, append, content, known.as_ref())?;
        slot.quotas.take(fragments.map_or(0, content::size_of))?;
        let renewed = staged.renew(&mut state, || self.clock.now());

        if let Some(fragments) = fragments {
            if !fragments.is_empty() {
                self.join_timeline(&mut state, change);
            }
            change.extend(&mut state, fragments);
            change.batch.memory = append.memory.take();
            if let Some(mark) = &append.producer {
                change.batch.put(&ProducerKey(state.record.id, &mark.id), mark);
                let is_new = known.replace(mark.clone()).is_none();
                let durable = staged.durable_changes(slot);
                staged.producers.put(mark, is_new, staged.changes + 1, durable);
            }
            if let Some(seq) = append.seq {
                Arc::make_mut(&mut state.record).last_seq = Some(seq.to_vec());
            }
            if append.close {
                let record = Arc::make_mut(&mut state.record);
                record.closed = true;
                record.closed_by = append.producer.clone();
            }
            self.mark_if_oversized(slot, &state);
        }
        let appended = Appended {
            stream: state.record.id,
            tail: state.tail_offset(),
            closed: state.record.closed,
            stored_data: fragments.is_some_and(|fragments| !fragments.is_empty()),
            producer: known.map(|mark| ProducerProgress { epoch: mark.epoch, seq: mark.seq }),
        };
        if fragments.is_some() || renewed {
            change.set(slot, staged, Some(state));
        }
        Ok(appended)
    }

    /// Begins a timeline at the tail, unless this process created the stream or has begun one.
    fn join_timeline(&self, state: &mut StreamState, change: &mut Change) {
        let id = state.record.id;
        let writer = state.timelines.as_ref().map(|timelines| timelines.writer);
        if id <= self.last_inherited && writer != Some(self.writer) {
            let timelines = Arc::make_mut(state.timelines.get_or_insert_default());
            timelines.begin(self.writer, state.tail, id.0.max(id_at(self.clock.now())));
            change.batch.put(&StreamTimelinesKey(id), timelines);
        }
    }

    /// Checks a request against the stream's staged state. Returns the fragments to store, or
    /// `None` if the request has already taken effect.
    fn admit<'a>(
        &self,
        staged: &Staged,
        state: &StreamState,
        append: &Append,
        content: &'a Content,
        known: Option<&ProducerMark>,
    ) -> Result<Option<&'a Fragments>, AppendError> {
        const NOTHING: &Fragments = &Vec::new();
        let record = &state.record;
        if content.is_none() && !append.close {
            return Err(AppendError::Empty);
        }
        if record.closed {
            if append.producer.is_none() {
                append.precondition.check(Some(state))?;
            }
            let is_repeat = match &append.producer {
                Some(mark) => record.closed_by.as_ref() == Some(mark),
                None => content.is_none(),
            };
            return if is_repeat {
                Ok(None)
            } else {
                Err(AppendError::Closed { tail: state.tail_offset() })
            };
        }
        let fragments = match (content, append.content_type) {
            (None, _) => NOTHING,
            (Some(_), None) => return Err(AppendError::NoContentType),
            (Some(_), Some(given)) if !state.content_type().matches(given) => {
                return Err(AppendError::ContentType(record.content_type.clone()));
            }
            (Some(Err(invalid)), _) => return Err(invalid.clone().into()),
            (Some(Ok(fragments)), _) if fragments.is_empty() => {
                return Err(AppendError::EmptyArray);
            }
            (Some(Ok(fragments)), _) => fragments,
        };
        if let Some(mark) = &append.producer {
            if let Some(most) = self.options.max_producers
                && known.is_none()
                && staged.producers.count() >= most
            {
                return Err(AppendError::TooManyProducers(most));
            }
            // A duplicate is a success even though its Stream-Seq and its If-Match are out of date.
            if is_duplicate(known, mark)? {
                return Ok(None);
            }
        }
        append.precondition.check(Some(state))?;
        if append.seq.is_some() && append.seq <= record.last_seq.as_deref() {
            return Err(AppendError::SeqRegressed);
        }
        Ok(Some(fragments))
    }
}

fn is_duplicate(known: Option<&ProducerMark>, mark: &ProducerMark) -> Result<bool, AppendError> {
    let expected = match known {
        None => 0,
        Some(known) if mark.epoch < known.epoch => {
            return Err(AppendError::StaleEpoch { current: known.epoch });
        }
        Some(known) if mark.epoch == known.epoch => known.seq + 1,
        Some(_) if mark.seq == 0 => 0,
        Some(_) => return Err(AppendError::EpochStart),
    };
    if mark.seq > expected {
        return Err(AppendError::SequenceGap { expected, received: mark.seq });
    }
    Ok(mark.seq < expected)
}

/// Whether a request was refused only because it overtook a few of its producer's earlier ones.
fn is_early(outcome: &Result<Appended, AppendError>, append: &Append) -> bool {
    let expected = match outcome {
        Err(AppendError::SequenceGap { expected, .. }) => *expected,
        Err(AppendError::EpochStart) => 0,
        _ => return false,
    };
    append.producer.as_ref().is_some_and(|mark| mark.seq - expected <= REORDER_WINDOW)
}
