//! What filters and subscriptions have in common: a position on a chain, and the changes after it.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    Rpc,
    error::RpcError,
    log_filter::{Blocks, LogFilter},
    params::{self, BlockId, Params},
};
use crate::{
    block::BlockRef,
    chain::{Chain, Mode, Part, Reader, Step, kind::digest},
    kinds::evm::{
        self, Rows,
        render::{self, Removed},
    },
    store::{
        ReadPool,
        kv::{StoredBlock, random_secret},
    },
};

/// The room for all filters and subscriptions. Each takes [`OWN_ROOM`], and one more for each address
/// and topic. That allows 20,000 small ones, or a hundred of the largest.
pub const ROOM: usize = 2_000_000;
const OWN_ROOM: usize = 100;
/// Changes are read until they take this much. The rest follow at the next read.
const READ_BYTES: usize = 4 << 20;

pub enum Interest {
    Heads,
    Hashes,
    Logs(Box<LogFilter>),
}

impl Interest {
    pub fn logs(filter: LogFilter) -> Result<Self, RpcError> {
        match filter.blocks {
            Blocks::Range { from: BlockId::Number(from), to: BlockId::Number(to) } if from > to => {
                Err(RpcError::invalid_params("invalid block range params"))
            }
            Blocks::One(_) => {
                Err(RpcError::invalid_params("a filter for new logs takes no blockHash"))
            }
            Blocks::Range { .. } => Ok(Self::Logs(Box::new(filter))),
        }
    }

    pub fn of_subscription(params: &Params) -> Result<Self, RpcError> {
        match params.get(0, |it| params::text(it).map(str::to_owned))?.as_str() {
            "newHeads" => Ok(Self::Heads),
            "logs" => {
                let all = || Params(vec![serde_json::json!({})]).get(0, LogFilter::parse);
                Self::logs(params.optional(1, LogFilter::parse)?.map_or_else(all, Ok)?)
            }
            _ => Err(RpcError::new(-32601, "the subscriptions are newHeads and logs")),
        }
    }
}

pub struct Watch {
    /// It is random, so that only the client who was given it can use it.
    pub id: String,
    pub chain: Arc<Chain>,
    pub interest: Interest,
    /// The head when it began, if the chain had one.
    pub start: Option<BlockRef>,
    _room: OwnedSemaphorePermit,
}

/// What has happened after a position, and the position that follows from it.
pub struct Changes {
    /// JSON values, each of which ends with the separator that was asked for.
    pub items: Vec<u8>,
    pub position: Option<BlockRef>,
}

impl Watch {
    pub fn new(rpc: &Rpc, chain: &Arc<Chain>, interest: Interest) -> Result<Self, RpcError> {
        let values = if let Interest::Logs(filter) = &interest { filter.values } else { 0 };
        let take = || rpc.watch_room.clone().try_acquire_many_owned((OWN_ROOM + values) as u32);
        let room = take().or_else(|_| {
            rpc.filters.sweep();
            take()
        });
        Ok(Self {
            id: const_hex::encode_prefixed(random_secret::<16>()?),
            chain: chain.clone(),
            interest,
            start: chain.state().meta.head().map(|head| head.id.clone()),
            _room: room.map_err(|_| {
                RpcError::server("the node has no room for more filters and subscriptions")
            })?,
        })
    }

    pub async fn changes(
        self: &Arc<Self>,
        after: Option<BlockRef>,
        separator: u8,
    ) -> Result<Changes, RpcError> {
        let next = after.as_ref().map_or(0, |block| block.number + 1);
        let watch = self.clone();
        let pool = self.chain.read_pool(next..u64::MAX, ReadPool::Live);
        pool.run(move || watch.read(after, separator)).await
    }

    /// After a reorg, the orphans' logs come first, from the oldest orphan on, as in geth. It blocks
    /// the thread.
    fn read(&self, after: Option<BlockRef>, separator: u8) -> Result<Changes, RpcError> {
        let mut reader = Reader::new(self.chain.clone(), after.clone(), Mode::Accepted);
        let mut changes = Changes { items: Vec::new(), position: after };
        let mut orphans = Vec::new();
        while changes.items.len() < READ_BYTES {
            let new = match reader.next()? {
                Some(Step::Undo(block)) => {
                    changes.position = Some(block.header.parent.clone());
                    orphans.push(block);
                    continue;
                }
                Some(Step::New { block, .. }) => Some(block),
                Some(Step::Final(_) | Step::Skip(_) | Step::Pending(_)) => continue,
                None => None,
            };
            for orphan in orphans.drain(..).rev() {
                self.write(&mut changes.items, &orphan, Removed::Yes, separator)?;
            }
            let Some(block) = new else { break };
            self.write(&mut changes.items, &block, Removed::No, separator)?;
            changes.position = Some(block.header.id);
        }
        Ok(changes)
    }

    fn write(
        &self,
        out: &mut Vec<u8>,
        block: &StoredBlock,
        removed: Removed,
        separator: u8,
    ) -> Result<(), RpcError> {
        let chain = &self.chain;
        let id = &block.header.id;
        match (&self.interest, removed) {
            (Interest::Logs(filter), _) if filter.blocks.admits(id.number) => {
                render::matching_logs(
                    out,
                    &Rows::shared(chain, block)?,
                    &filter.query,
                    removed,
                    separator,
                )?;
                return Ok(());
            }
            (Interest::Logs(_), _) | (_, Removed::Yes) => return Ok(()),
            (Interest::Hashes, Removed::No) => render::object::data(out, &evm::hash_of(id)),
            (Interest::Heads, Removed::No) => {
                let part = Part::Selected(block.payload.checksum, digest(b"newHeads"));
                let write = || {
                    let head = render::new_head(chain.payload(block)?);
                    head.map(Bytes::from).map_err(|cause| RpcError::undecodable(id, cause))
                };
                out.extend_from_slice(&chain.shared(id, part, write)?);
            }
        }
        out.push(separator);
        Ok(())
    }
}
