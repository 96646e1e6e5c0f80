//! Appending and closing. Data, producer state and closure go in one batch, and only on success.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use super::{
    AppendError, ContentType, Offset, StreamPath, StreamState, Streams,
    change::Change,
    content::Fragments,
    json::InvalidJson,
    slot::{Slot, Staged},
};
use crate::store::kv::{ProducerKey, ProducerMark};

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
}

/// The result of an append that was accepted.
#[derive(Debug, PartialEq, Eq)]
pub struct Appended {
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
        loop {
            let (outcome, write, mut committed) = {
                let mut staged = slot.staged.lock();
                let mut change = Change::default();
                change.depends_on(&slot);
                let outcome =
                    self.stage_append(&slot, &mut staged, &mut append, &content, &mut change);
                let committed = is_early(&outcome, &append).then(|| slot.committed.subscribe());
                (outcome, change.submit(self), committed)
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

    fn stage_append(
        &self,
        slot: &Arc<Slot>,
        staged: &mut Staged,
        append: &mut Append,
        content: &Content,
        change: &mut Change,
    ) -> Result<Appended, AppendError> {
        let mut state = StreamState::usable(staged.state.as_ref())?.clone();
        let fragments = self.admit(staged, &state, append, content)?;
        let renewed = staged.renew(&mut state, || self.clock.now());

        if let Some(fragments) = fragments {
            change.extend(&mut state, fragments);
            change.memory = append.memory.take();
            if let Some(mark) = &append.producer {
                change.batch.put(&ProducerKey(state.record.id, &mark.id), mark);
                staged.producers.insert(mark.id.clone(), mark.clone());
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
        let mark = append.producer.as_ref().and_then(|mark| staged.producers.get(&mark.id));
        let appended = Appended {
            tail: state.tail_offset(),
            closed: state.record.closed,
            stored_data: fragments.is_some_and(|fragments| !fragments.is_empty()),
            producer: mark.map(|mark| ProducerProgress { epoch: mark.epoch, seq: mark.seq }),
        };
        if fragments.is_some() || renewed {
            change.set(slot, staged, Some(state));
        }
        Ok(appended)
    }

    /// Checks a request against the stream's staged state. Returns the fragments to store, or
    /// `None` if the request has already taken effect.
    fn admit<'a>(
        &self,
        staged: &Staged,
        state: &StreamState,
        append: &Append,
        content: &'a Content,
    ) -> Result<Option<&'a Fragments>, AppendError> {
        const NOTHING: &Fragments = &Vec::new();
        let record = &state.record;
        if content.is_none() && !append.close {
            return Err(AppendError::Empty);
        }
        if record.closed {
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
            let known = staged.producers.get(&mark.id);
            if known.is_none() && staged.producers.len() >= self.options.max_producers {
                return Err(AppendError::TooManyProducers(self.options.max_producers));
            }
            // A duplicate is a success even though its Stream-Seq is no longer the highest.
            if is_duplicate(known, mark)? {
                return Ok(None);
            }
        }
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
