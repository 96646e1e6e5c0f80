//! One request's stream: turns the reader's steps into Data and Invalidate messages.

use std::{
    slice,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tonic::Status;

use super::pb::{
    Cursor, Data, DataFinality, Invalidate, StreamDataRequest, StreamDataResponse,
    stream_data_response::Message,
};
use crate::{
    api::{
        dna::{
            cursor,
            filters::Filters,
            steps::{self, Reorg},
        },
        grpc::{
            frames::{Bulk, Outgoing},
            pump::{Pulled, Source},
        },
    },
    block::BlockRef,
    chain::{Chain, Reader, Step, kind::RowsError},
    store::{StoreError, kv::StoredBlock},
};

const DEFAULT_BATCH: u64 = 20;
const MAX_BATCH: u64 = 50;
/// This is the largest message that clients accept by default, less an allowance for cursors and
/// framing.
const MAX_BATCH_BYTES: usize = (4 << 20) - 2048;
/// How often a client is told of finalized blocks that matched nothing.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);

/// These are the field numbers of `StreamDataResponse.data` and `Data.data`.
const DATA_FIELD: u32 = 3;
const ENTRIES_FIELD: u32 = 3;

pub struct Subscription {
    reader: Reader,
    filters: Filters,
    stream_id: u64,
    batch_size: u64,
    /// With `multi_filter`, a block has an entry for each filter, matched or not.
    is_multi: bool,
    /// The last block that was scanned. `None` is before the first.
    position: Option<BlockRef>,
    last_sent: Instant,
    /// The last batch, if it was empty and so was not sent. It goes out when a progress report is
    /// due.
    held: Option<Data>,
    /// Whether the client holds pending data. Only another Data message makes it drop that.
    has_pending: bool,
}

impl Subscription {
    /// Checks the request and finds its position. It blocks the thread.
    pub fn open(chain: Arc<Chain>, request: &StreamDataRequest) -> Result<Self, Status> {
        let mode = steps::mode(
            request.finality,
            DataFinality::DataStatusPending,
            DataFinality::DataStatusFinalized,
        )?;
        let is_multi = !request.multi_filter.is_empty();
        let (filters, batch_size) = match is_multi {
            true => (Filters::compile(&chain, "multi_filter", &request.multi_filter)?, 1),
            false => (
                Filters::compile(&chain, "filter", slice::from_ref(&request.filter))?,
                request.batch_size.unwrap_or(DEFAULT_BATCH).clamp(1, MAX_BATCH),
            ),
        };
        let position = match &request.starting_cursor {
            Some(start) => cursor::locate(&chain, start.order_key, &start.unique_key)?,
            None => None,
        };
        Ok(Self {
            reader: filters.reader(chain, position.clone(), mode),
            filters,
            stream_id: request.stream_id.unwrap_or(0),
            batch_size,
            is_multi,
            position,
            last_sent: Instant::now(),
            held: None,
            has_pending: false,
        })
    }

    /// Reads up to `batch_size` finalized blocks, or more where the index skipped them. It returns
    /// `None` if the next step is of another kind.
    fn finalized_batch(&mut self) -> Result<Option<Data>, RowsError> {
        let chain = self.reader.chain().clone();
        let mut entries = Vec::new();
        let mut bytes = 0;
        let mut scanned = 0;
        let mut last = self.position.clone();
        while scanned < self.batch_size {
            let filters = &self.filters;
            let mut selected = Ok(Vec::new());
            // A block that does not fit, or that fails, is left to start the next batch.
            let fits = |step: &Step| match step {
                Step::New { block, finalized: true, is_head } => {
                    let is_too_big = |size: usize| scanned > 0 && bytes + size > MAX_BATCH_BYTES;
                    if matches!(filters, Filters::Whole { .. })
                        && is_too_big(block.payload.len as usize)
                    {
                        return false;
                    }
                    selected = filters.stored(&chain, block, *is_head);
                    selected.as_ref().map_or(scanned == 0, |entries| !is_too_big(size(entries)))
                }
                step => matches!(step, Step::Skip(_)),
            };
            let (id, count) = match self.reader.next_if(fits)? {
                Some(Step::New { block, .. }) => (block.header.id, 1),
                Some(Step::Skip(id)) => {
                    let count = last.map_or(self.batch_size, |last| id.number - last.number);
                    (id, count)
                }
                _ => break,
            };
            let selected = self.if_matched(selected?);
            bytes += size(&selected);
            scanned += count;
            last = Some(id);
            entries.extend(selected);
        }
        Ok(last
            .filter(|_| scanned > 0)
            .map(|last| self.advance(DataFinality::DataStatusFinalized, entries, last)))
    }

    fn if_matched(&self, entries: Vec<Bytes>) -> Vec<Bytes> {
        if self.filters.is_match(&entries) { entries } else { Vec::new() }
    }

    fn data(&self, finality: DataFinality, entries: Vec<Bytes>, end: Cursor) -> Data {
        let data =
            if entries.is_empty() && self.is_multi { self.filters.nothing() } else { entries };
        Data {
            cursor: self.position.as_ref().map(Cursor::from),
            end_cursor: Some(end),
            finality: finality.into(),
            data,
        }
    }

    fn advance(&mut self, finality: DataFinality, entries: Vec<Bytes>, end: BlockRef) -> Data {
        let data = self.data(finality, entries, (&end).into());
        self.position = Some(end);
        data
    }

    /// Builds one message for all consecutive undone blocks, which names the common ancestor.
    fn invalidate(&mut self, newest: StoredBlock) -> Result<Invalidate, StoreError> {
        let reorg = Reorg::gather(&mut self.reader, newest, 0)?;
        let ancestor = &*self.position.insert(reorg.ancestor);
        Ok(Invalidate { cursor: Some(ancestor.into()) })
    }

    fn send(&mut self, message: Message) -> Pulled {
        self.has_pending = matches!(&message, Message::Data(data) if data.finality() == DataFinality::DataStatusPending);
        self.held = None;
        self.last_sent = Instant::now();
        let response = StreamDataResponse { stream_id: self.stream_id, message: None };
        Pulled::Message(match message {
            Message::Data(mut data) => {
                let entries = data.data.drain(..).map(Bulk::Plain).collect();
                Outgoing::nested(&response, (DATA_FIELD, &data), (ENTRIES_FIELD, entries))
            }
            other => Outgoing::of(&StreamDataResponse { message: Some(other), ..response }),
        })
    }
}

fn size(entries: &[Bytes]) -> usize {
    entries.iter().map(Bytes::len).sum()
}

impl Source for Subscription {
    fn pull(&mut self) -> Result<Pulled, Status> {
        let is_due = self.last_sent.elapsed() >= PROGRESS_INTERVAL;
        if let Some(batch) = self.finalized_batch()? {
            if is_due || self.has_pending || self.filters.is_match(&batch.data) {
                return Ok(self.send(Message::Data(batch)));
            }
            self.held = Some(batch);
            return Ok(Pulled::Nothing);
        }
        // The chain may have moved on since the batch came up empty.
        let mut is_batch = false;
        let step = self.reader.next_if(|step| {
            is_batch = matches!(step, Step::New { finalized: true, .. } | Step::Skip(_));
            !is_batch
        })?;
        let chain = self.reader.chain();
        let message = match step {
            Some(Step::New { block, is_head, .. }) => {
                let entries = self.if_matched(self.filters.stored(chain, &block, is_head)?);
                Message::Data(self.advance(
                    DataFinality::DataStatusAccepted,
                    entries,
                    block.header.id,
                ))
            }
            Some(Step::Undo(block)) => Message::Invalidate(self.invalidate(block)?),
            Some(Step::Pending(pending)) => {
                let entries = self.if_matched(self.filters.pending(chain, &pending, true)?);
                let end = Cursor {
                    order_key: pending.header.parent.number + 1,
                    unique_key: cursor::NO_HASH,
                };
                Message::Data(self.data(DataFinality::DataStatusPending, entries, end))
            }
            // This version of the protocol has no notice of finality.
            Some(Step::Final(_) | Step::Skip(_)) => return Ok(Pulled::Nothing),
            None if is_batch => return Ok(Pulled::Nothing),
            None => match self.held.take_if(|_| is_due) {
                Some(batch) => Message::Data(batch),
                None => return Ok(Pulled::CaughtUp),
            },
        };
        Ok(self.send(message))
    }

    fn reader(&mut self) -> &mut Reader {
        &mut self.reader
    }

    fn due(&self) -> Option<Instant> {
        self.held.as_ref().map(|_| self.last_sent + PROGRESS_INTERVAL)
    }
}
