//! One request's stream: turns the reader's steps into Data and Invalidate messages.

use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;

use super::{
    cursor,
    pb::{
        Cursor, Data, DataFinality, Invalidate, StreamDataRequest, StreamDataResponse,
        stream_data_response::Message,
    },
};
use crate::{
    block::BlockRef,
    chain::{Chain, Mode, Reader, Step},
    store::{StoreError, kv::StoredBlock},
};

const DEFAULT_BATCH: u64 = 20;
const MAX_BATCH: u64 = 50;
/// What clients accept by default, less room for the cursors and framing.
const MAX_BATCH_BYTES: u64 = (4 << 20) - 2048;
/// Each empty filter gets a copy of the whole payload.
const MAX_EMPTY_FILTERS: usize = 16;

pub struct Subscription {
    reader: Reader,
    stream_id: u64,
    batch_size: usize,
    /// The entries that each block yields: one for each filter.
    copies: usize,
    /// The last block that the client has. `None` is before the first.
    position: Option<BlockRef>,
}

impl Subscription {
    /// Checks the request and finds its position. Blocks.
    pub fn open(chain: Arc<Chain>, request: &StreamDataRequest) -> Result<Self, Status> {
        let mode = match request.finality.map(DataFinality::try_from) {
            None | Some(Ok(DataFinality::DataStatusUnknown | DataFinality::DataStatusAccepted)) => {
                Mode::Accepted
            }
            Some(Ok(DataFinality::DataStatusPending)) => Mode::Pending,
            Some(Ok(DataFinality::DataStatusFinalized)) => Mode::Finalized,
            Some(Err(error)) => return Err(Status::invalid_argument(format!("finality: {error}"))),
        };
        let filters = &request.multi_filter;
        if !request.filter.is_empty() || filters.iter().any(|filter| !filter.is_empty()) {
            return Err(Status::invalid_argument(
                "filter: only the empty filter is supported. It gives each block's whole payload",
            ));
        }
        if filters.len() > MAX_EMPTY_FILTERS {
            let message = format!("multi_filter: at most {MAX_EMPTY_FILTERS} filters may be empty");
            return Err(Status::invalid_argument(message));
        }
        let batch_size = match filters[..] {
            [] => request.batch_size.unwrap_or(DEFAULT_BATCH).clamp(1, MAX_BATCH),
            _ => 1,
        };
        let position = match &request.starting_cursor {
            Some(start) => cursor::locate(&chain, start)?,
            None => None,
        };
        Ok(Self {
            reader: Reader::new(chain, position.clone(), mode),
            stream_id: request.stream_id.unwrap_or(0),
            batch_size: batch_size as usize,
            copies: filters.len().max(1),
            position,
        })
    }

    /// The next message, or `None` when caught up. Blocks.
    pub fn next(&mut self) -> Result<Option<StreamDataResponse>, StoreError> {
        while let Some(step) = self.reader.next()? {
            let message = match step {
                Step::New { block, finalized } => Message::Data(self.batch(block, finalized)?),
                Step::Undo(block) => Message::Invalidate(self.invalidate(block)?),
                Step::Pending(pending) => {
                    let end = cursor::pending(&pending.header.parent);
                    let payloads = vec![pending.payload.clone()];
                    Message::Data(self.data(DataFinality::DataStatusPending, payloads, end))
                }
                // This version of the protocol has no notice of finality.
                Step::Final(_) => continue,
            };
            return Ok(Some(StreamDataResponse {
                stream_id: self.stream_id,
                message: Some(message),
            }));
        }
        Ok(None)
    }

    pub async fn changed(&mut self) {
        self.reader.changed().await;
    }

    /// An accepted block travels alone. A finalized one takes along those that follow it and fit.
    fn batch(&mut self, mut last: StoredBlock, finalized: bool) -> Result<Data, StoreError> {
        let mut payloads = vec![self.reader.chain().payload(&last)?];
        let mut bytes = last.payload.len;
        while finalized && payloads.len() < self.batch_size {
            let fits = |step: &Step| match step {
                Step::New { block, finalized } => {
                    *finalized && bytes + block.payload.len <= MAX_BATCH_BYTES
                }
                _ => false,
            };
            let Some(Step::New { block, .. }) = self.reader.next_if(fits)? else { break };
            payloads.push(self.reader.chain().payload(&block)?);
            bytes += block.payload.len;
            last = block;
        }
        let finality = match finalized {
            true => DataFinality::DataStatusFinalized,
            false => DataFinality::DataStatusAccepted,
        };
        let data = self.data(finality, payloads, cursor::encode(&last.header.id));
        self.position = Some(last.header.id);
        Ok(data)
    }

    fn data(&self, finality: DataFinality, payloads: Vec<Bytes>, end: Cursor) -> Data {
        Data {
            cursor: self.position.as_ref().map(cursor::encode),
            end_cursor: Some(end),
            finality: finality.into(),
            data: payloads.into_iter().flat_map(|p| std::iter::repeat_n(p, self.copies)).collect(),
        }
    }

    /// One message covers a whole run of undone blocks, and names the common ancestor.
    fn invalidate(&mut self, mut lowest: StoredBlock) -> Result<Invalidate, StoreError> {
        while let Some(Step::Undo(block)) = self.reader.next_if(|s| matches!(s, Step::Undo(_)))? {
            lowest = block;
        }
        let ancestor = self.position.insert(lowest.header.parent);
        Ok(Invalidate { cursor: Some(cursor::encode(ancestor)) })
    }
}
