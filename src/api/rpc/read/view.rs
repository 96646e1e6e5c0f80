//! One call's view of a chain. It finds the blocks and transactions that the call names.

use std::{ops::Range, sync::Arc};

use alloy_primitives::B256;
use tokio_util::sync::CancellationToken;

use super::{Lack, Missing, Stop};
use crate::{
    api::rpc::{
        Options,
        error::RpcError,
        missing::{BLOCK_BY_HASH, TRANSACTION_BY_HASH},
        params::{BlockId, Params},
        session::Session,
    },
    block::{BlockRef, Header},
    cache::ByteCache,
    chain::{Chain, ChainSnapshot, kind::HashKey},
    index::runs::{self, Found},
    kinds::evm::{self, render::Block},
    store::{
        Direction, ReadPool, StoreError,
        kv::{ChainKey, Standing, StoredBlock},
    },
};

/// An orphan is found by its hash if it lies within this many numbers of the head.
const ORPHAN_DEPTH: u64 = 1024;
/// A call that reads more blocks than this counts as a reader of history.
const LIVE_BLOCKS: u64 = 16;

/// Decoded blocks, by their chain, their id and their payload's checksum.
pub type BlockCache = ByteCache<(ChainKey, BlockRef, u64), Arc<Block>>;

/// Its methods block the thread.
pub struct View<'a> {
    pub chain: &'a Arc<Chain>,
    pub snapshot: ChainSnapshot<'a>,
    pub params: &'a Params,
    pub options: &'a Options,
    cache: &'a BlockCache,
    pool: ReadPool,
    /// This is cancelled once nobody waits for the answer.
    abandoned: &'a CancellationToken,
}

impl<'a> View<'a> {
    pub(super) fn new(
        session: &'a Session,
        params: &'a Params,
        pool: ReadPool,
        abandoned: &'a CancellationToken,
    ) -> Result<Self, StoreError> {
        let Session { rpc, chain, .. } = session;
        let snapshot = chain.snapshot()?;
        Ok(Self {
            chain,
            snapshot,
            params,
            options: &rpc.options,
            cache: &rpc.blocks,
            pool,
            abandoned,
        })
    }

    /// Moves the call to the right pool for a read of these numbers, unless it is there.
    pub fn prepare_for(&self, numbers: Range<u64>) -> Result<(), Stop> {
        let is_long = numbers.end - numbers.start > LIVE_BLOCKS;
        match (self.pool, self.chain.read_pool(numbers, ReadPool::History)) {
            (ReadPool::Live | ReadPool::History, ReadPool::Archive) => {
                Err(Stop::Move(ReadPool::Archive))
            }
            (ReadPool::Live, _) if is_long => Err(Stop::Move(ReadPool::History)),
            _ => Ok(()),
        }
    }

    /// Ends a long scan if its client has gone.
    pub fn check_wanted(&self) -> Result<(), Stop> {
        if self.abandoned.is_cancelled() { Err(Stop::Null) } else { Ok(()) }
    }

    /// Says that the store lacks something that exists. `error` is the answer with no upstream.
    pub fn lacks(&self, error: RpcError) -> Stop {
        Stop::Lack(Box::new(Lack {
            params: self.params.clone(),
            otherwise: Some(error),
            missing: Missing::Data,
        }))
    }

    /// Fails if any of these numbers is in a hole or below the first block.
    pub fn check_stored(&self, numbers: Range<u64>) -> Result<(), Stop> {
        let meta = &self.snapshot.meta;
        let next = meta.contiguous_range_at(numbers.start).map_or(numbers.start, |it| it.end);
        match meta.missing_from(next).filter(|_| next < numbers.end) {
            Some(missing) => Err(self.lacks(RpcError::pruned(self.chain.state().missing(missing)))),
            None => Ok(()),
        }
    }

    pub fn head(&self) -> Result<u64, RpcError> {
        let empty =
            || RpcError::internal(format_args!("chain {} has no blocks yet", self.chain.name()));
        self.snapshot.meta.head().map(Header::number).ok_or_else(empty)
    }

    /// Returns the number that a tag stands for. The pending block is taken to be the head.
    pub fn number(&self, id: BlockId) -> Result<u64, RpcError> {
        let meta = &self.snapshot.meta;
        match id {
            BlockId::Number(number) => Ok(number),
            BlockId::Earliest => meta.first().map_or_else(|| self.head(), |it| Ok(it.number())),
            BlockId::Finalized => {
                let none = || RpcError::server("finalized block not found");
                meta.finalized().map(|it| it.number).ok_or_else(none)
            }
            BlockId::Latest | BlockId::Pending | BlockId::Hash { .. } => self.head(),
        }
    }

    pub fn find(&self, id: BlockId) -> Result<StoredBlock, Stop> {
        if let BlockId::Hash { hash, must_be_canonical } = id {
            return self.find_by_hash(hash, must_be_canonical);
        }
        let number = self.number(id)?;
        if self.snapshot.meta.head().is_none_or(|head| number > head.number()) {
            return Err(Stop::Null);
        }
        self.check_stored(number..number + 1)?;
        self.prepare_for(number..number + 1)?;
        self.snapshot.blocks(number..number + 1, Direction::Up, 1)?.pop().ok_or(Stop::Null)
    }

    fn find_by_hash(&self, hash: B256, must_be_canonical: bool) -> Result<StoredBlock, Stop> {
        let is_it = |block: &StoredBlock| hash == evm::hash_of(&block.header.id)[..];
        let missing = Missing::Hash { hash, found_by: BLOCK_BY_HASH };
        let found = self
            .look_up(HashKey::of_block(&hash[..]), missing, |it| Ok(is_it(it).then(|| it.clone())));
        if matches!(found, Err(Stop::Lack(_) | Stop::Error(_) | Stop::Move(_)))
            && !must_be_canonical
        {
            let head = self.snapshot.meta.head().map_or(0, Header::number);
            let near = head.saturating_sub(ORPHAN_DEPTH)..head + ORPHAN_DEPTH;
            for side_block in self.snapshot.side_blocks(near) {
                let side_block = side_block?;
                if side_block.standing == Standing::Linked && is_it(&side_block.block) {
                    return Ok(side_block.block);
                }
            }
        }
        found
    }

    /// Finds a transaction's block, and its position in that.
    pub fn transaction(&self, hash: B256) -> Result<(Arc<Block>, usize), Stop> {
        let missing = Missing::Hash { hash, found_by: TRANSACTION_BY_HASH };
        self.look_up(HashKey::of_transaction(&hash[..]), missing, |stored| {
            let block = self.open(stored)?;
            Ok(block.position_of(&hash[..]).map(|position| (block, position)))
        })
    }

    fn look_up<T>(
        &self,
        key: HashKey,
        missing: Missing,
        check: impl FnMut(&StoredBlock) -> Result<Option<T>, Stop>,
    ) -> Result<T, Stop> {
        match runs::find(self.chain, &self.snapshot, key, self.pool == ReadPool::Archive, check)? {
            Found::Here(value) => Ok(value),
            Found::InArchive => Err(Stop::Move(ReadPool::Archive)),
            Found::Nowhere => Err(Stop::Lack(Box::new(Lack {
                params: self.params.clone(),
                otherwise: None,
                missing,
            }))),
            Found::Unindexed(left) => {
                let cause =
                    format!("the node is still indexing the hashes of blocks {}", left.excerpt());
                Err(RpcError::server("transaction indexing is in progress").because(cause).into())
            }
        }
    }

    pub fn block(&self, id: BlockId) -> Result<Arc<Block>, Stop> {
        self.open(&self.find(id)?)
    }

    /// Decodes a block through the cache.
    pub fn open(&self, stored: &StoredBlock) -> Result<Arc<Block>, Stop> {
        let id = &stored.header.id;
        // It comes first, so that a live thread never waits for another's read of the archive.
        self.prepare_for(id.number..id.number + 1)?;
        let key = (self.chain.key, id.clone(), stored.payload.checksum);
        self.cache.get_or_insert_with(&key, || self.decode(stored).map(Arc::new))
    }

    pub fn decode(&self, stored: &StoredBlock) -> Result<Block, Stop> {
        let decoded = Block::decode(self.chain.payload(stored)?, self.chain_id());
        Ok(decoded.map_err(|cause| RpcError::undecodable(&stored.header.id, cause))?)
    }

    pub fn chain_id(&self) -> Option<u64> {
        super::identity::id_of(self.chain)
    }
}
