//! The errors of a chain, with one enum for each operation.

use std::ops::RangeInclusive;

use crate::{block::BlockRef, ranges::span, store::StoreError};

/// A chain cannot be set up as asked.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(
        "chain {name} is stored with {setting} {stored}, not {asked}, and that cannot change. \
         Leave the setting out, or choose another --chain"
    )]
    Mismatch { name: String, setting: &'static str, stored: u64, asked: u64 },
    #[error("chain id {chain_id} already belongs to chain {owner}. Use --chain {owner}")]
    ChainIdTaken { chain_id: u64, owner: String },
    #[error(
        "chain {stored} differs from {asked} only by letter case. Use --chain {stored}, or choose \
         another name"
    )]
    OtherCase { stored: String, asked: String },
    #[error("there is no chain {name}, and no source for it. The chains are [{stored}]")]
    Unknown { name: String, stored: String },
    #[error("a store holds at most {0} chains")]
    TooMany(usize),
    #[error("chain {0} has two sources. Give each source its own chain")]
    TwoWriters(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A source offered something that the chain cannot take.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    #[error(
        "reorg below finality: block {block} is on a branch that leaves out the finalized block \
         {finalized}. The stored chain is unchanged. If the source is right, stop the node and run: \
         {command}"
    )]
    BelowFinality { block: BlockRef, finalized: BlockRef, command: String },
    #[error(
        "the input is from another chain: its block {0} is not the stored chain's block at that \
         height, and its branch never meets the stored chain. Nothing of that branch was stored. \
         Ingest it under another --chain or --data-dir. If it is the stored blocks that are wrong, or \
         on a fork that lost, take them out by a rewind or by retention, or remove the chain"
    )]
    Foreign(BlockRef),
    #[error(
        "block {block} is on a branch whose block {dropped} is no longer stored. Add it again: {command}"
    )]
    Incomplete { block: BlockRef, dropped: BlockRef, command: String },
    #[error(
        "the stored payload of block {0} is damaged, and this source has another payload for it. \
         Restore it from the kind of source that it came from, or replace it with --refetch"
    )]
    PayloadDiffers(BlockRef),
    #[error(
        "the source is on chain id {offered}, but the chain is stored with chain id {stored}. \
         Check the URL, or choose another --chain"
    )]
    ChainId { stored: u64, offered: u64 },
    #[error("a chain has at most {0} holes. Fill one first")]
    TooManyHoles(usize),
    #[error("block {block} came again with parent {offered}, but is stored with parent {stored}")]
    ParentChanged { block: BlockRef, stored: BlockRef, offered: BlockRef },
    #[error(
        "the source sends {offered} payloads, but the chain holds {stored}. Choose another --chain"
    )]
    PayloadType { stored: String, offered: String },
    #[error(
        "the chain holds simulated blocks and this source is real. Choose another --chain, or stop \
         the node and remove them: {command}"
    )]
    RealOntoSimulated { command: String },
    #[error("the chain holds real blocks and this source is simulated. Choose another --chain")]
    SimulatedOntoReal,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A client named a position that this node cannot read from.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PositionError {
    #[error("block {number} is above the head ({})", head.as_ref().map_or(
        "the chain has no blocks yet".to_owned(), |head| format!("block {}", head.number)))]
    AboveHead { number: u64, head: Option<BlockRef> },
    #[error("blocks {} are not stored. Start later, or add them: {command}", span(missing))]
    Missing { missing: RangeInclusive<u64>, command: String },
    #[error("this replica does not have that block {0} yet. Try again")]
    NotYet(u64),
    #[error("no block {number} with that hash is known: {}", canonical.as_ref().map_or(
        "the chain skips that number".to_owned(),
        |block| format!("the canonical hash is {}", block.hash)))]
    UnknownHash { number: u64, canonical: Option<BlockRef> },
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<PositionError> for StoreError {
    /// Converts the error for a running reader. Its position was valid when it started, so the
    /// fault is reported as absent data and not as a bad request.
    fn from(error: PositionError) -> Self {
        match error {
            PositionError::Store(error) => error,
            error => Self::Absent(error.to_string().into()),
        }
    }
}
