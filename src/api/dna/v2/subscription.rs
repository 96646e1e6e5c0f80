//! One request's stream: turns the reader's steps into Data, Invalidate and Finalize messages.

use std::{hash::Hash, sync::Arc};

use bytes::Bytes;
use tonic::Status;
use xxhash_rust::xxh3::Xxh3;

use super::pb::{
    Cursor, Data, DataFinality, DataProduction, Finalize, Invalidate, StreamDataRequest,
    StreamDataResponse, stream_data_response::Message,
};
use crate::{
    api::{
        dna::{
            ahead::Ahead,
            cursor,
            filters::Filters,
            steps::{self, Reorg},
        },
        grpc::{
            frames::{Bulk, Outgoing},
            pump::{Pulled, Source},
        },
    },
    block::{BlockRef, Header},
    chain::{Chain, PositionError, Reader, Step},
    store::{ReadPool, StoreError, kv::StoredBlock},
};

/// An Invalidate lists this many of the newest removed blocks. Its cursor covers them all.
const MAX_REMOVED: usize = 1000;

/// These are the field numbers of `StreamDataResponse.data` and `Data.data`.
const DATA_FIELD: u32 = 1;
const ENTRIES_FIELD: u32 = 4;

pub struct Subscription {
    reader: Reader,
    filters: Arc<Filters>,
    ahead: Ahead,
    /// No Finalize is sent for blocks up to this number. It starts at the chain's final block, so
    /// that Data comes first.
    told_final: Option<u64>,
    /// The highest final block that the stream has passed.
    passed_final: Option<BlockRef>,
    /// A digest of the pending data that the client holds. Only another Data message makes it drop
    /// that.
    pending: Option<u128>,
}

impl Subscription {
    /// Checks the request and finds its position. It blocks the thread.
    pub fn open(chain: Arc<Chain>, request: &StreamDataRequest) -> Result<Self, Status> {
        let mode = steps::mode(request.finality, DataFinality::Pending, DataFinality::Finalized)?;
        let filters = Arc::new(Filters::compile(&chain, "filter", &request.filter)?);
        let start = request.starting_cursor.as_ref();
        let position = match start
            .map(|start| cursor::locate(&chain, start.order_key, &start.unique_key))
        {
            Some(Err(error @ PositionError::AboveHead { .. })) => {
                return Err(Status::out_of_range(format!("cannot start at that cursor: {error}")));
            }
            located => located.transpose()?.flatten(),
        };
        let told_final = chain.state().meta.finalized().map(|block| block.number);
        let reader = filters.reader(chain, position, mode);
        Ok(Self {
            reader,
            filters,
            ahead: Ahead::default(),
            told_final,
            passed_final: None,
            pending: None,
        })
    }

    fn data(
        &mut self,
        header: &Header,
        finality: DataFinality,
        is_live: bool,
        entries: Vec<Bytes>,
    ) -> Option<Message> {
        let is_pending = finality == DataFinality::Pending;
        let is_match = self.filters.is_match(&entries);
        let pending = is_pending.then(|| digest(&header.parent, &entries));
        let is_news = match is_pending {
            true => is_match && pending != self.pending,
            false => is_match || self.pending.is_some(),
        };
        if !is_news {
            return None;
        }
        self.pending = pending;
        let end = match is_pending {
            true => Cursor { order_key: header.parent.number + 1, unique_key: Bytes::new() },
            false => (&header.id).into(),
        };
        Some(Message::Data(Data {
            cursor: header.parent_link().map(Cursor::from),
            end_cursor: Some(end),
            finality: finality.into(),
            data: entries,
            production: if is_live { DataProduction::Live } else { DataProduction::Backfill }
                .into(),
        }))
    }

    fn skipped(&mut self, id: BlockRef) -> Result<Option<Message>, StoreError> {
        let block =
            if self.pending.is_some() { self.reader.chain().snapshot()?.block(&id)? } else { None };
        self.passed_final = Some(id);
        Ok(block.and_then(|block| {
            self.data(&block.header, DataFinality::Finalized, false, self.filters.nothing())
        }))
    }

    /// Builds one message for all consecutive undone blocks, which names the common ancestor.
    fn invalidate(&mut self, newest: StoredBlock) -> Result<Message, StoreError> {
        let Reorg { ancestor, removed } = Reorg::gather(&mut self.reader, newest, MAX_REMOVED)?;
        let removed = removed.iter().map(Cursor::from).collect();
        Ok(Message::Invalidate(Invalidate { cursor: Some((&ancestor).into()), removed }))
    }
}

/// Hashes a pending Data message, so that the same one is not sent twice.
fn digest(parent: &BlockRef, entries: &[Bytes]) -> u128 {
    let mut hasher = Xxh3::new();
    (parent, entries).hash(&mut hasher);
    hasher.digest128()
}

fn pulled(message: Option<Message>) -> Pulled {
    match message {
        None => Pulled::Nothing,
        Some(Message::Data(mut data)) => {
            let entries = data.data.drain(..).map(Bulk::Plain).collect();
            Pulled::Message(Outgoing::nested(&(), (DATA_FIELD, &data), (ENTRIES_FIELD, entries)))
        }
        message => Pulled::Message(Outgoing::of(&StreamDataResponse { message })),
    }
}

impl Source for Subscription {
    fn pull(&mut self) -> Result<Pulled, Status> {
        if let Some((block, entries)) = self.ahead.next(&mut self.reader, &self.filters) {
            self.passed_final = Some(block.header.id.clone());
            return Ok(pulled(self.data(&block.header, DataFinality::Finalized, false, entries?)));
        }
        let message = match self.reader.next()? {
            Some(Step::New { block, finalized, is_head }) => {
                let entries = self.filters.stored(self.reader.chain(), &block, is_head)?;
                if finalized {
                    self.passed_final = Some(block.header.id.clone());
                }
                let finality =
                    if finalized { DataFinality::Finalized } else { DataFinality::Accepted };
                self.data(&block.header, finality, is_head, entries)
            }
            Some(Step::Pending(pending)) => {
                // Apibara's server does not take a pending block for a new one.
                let entries = self.filters.pending(self.reader.chain(), &pending, false)?;
                self.data(&pending.header, DataFinality::Pending, true, entries)
            }
            Some(Step::Skip(id)) => self.skipped(id)?,
            Some(Step::Undo(block)) => Some(self.invalidate(block)?),
            Some(Step::Final(id)) => {
                self.passed_final = Some(id);
                None
            }
            None => match self.passed_final.take().filter(|id| Some(id.number) > self.told_final) {
                Some(id) => {
                    self.told_final = Some(id.number);
                    Some(Message::Finalize(Finalize { cursor: Some((&id).into()) }))
                }
                None => return Ok(Pulled::CaughtUp),
            },
        };
        Ok(pulled(message))
    }

    fn read_pool(&mut self) -> ReadPool {
        self.ahead.read_pool().unwrap_or_else(|| self.reader.read_pool())
    }

    fn reader(&mut self) -> &mut Reader {
        &mut self.reader
    }
}
