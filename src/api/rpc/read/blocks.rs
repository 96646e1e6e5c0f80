//! The methods for a whole block, its uncles and its encodings. `by` reads the parameter that names it.

use std::sync::Arc;

use super::{Stop, View};
use crate::{
    api::rpc::{
        error::RpcError,
        params::{self, BlockId, Reader},
    },
    kinds::evm::render::{Block, object},
};

pub(super) fn named(view: &View, by: Reader<BlockId>) -> Result<Arc<Block>, Stop> {
    view.block(view.params.get(0, by)?)
}

pub fn block(view: &View, by: Reader<BlockId>, out: &mut Vec<u8>) -> Result<(), Stop> {
    let is_full = view.params.optional(1, params::flag)?.unwrap_or_default();
    named(view, by).map(|block| block.write(out, is_full))
}

pub fn receipts(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    named(view, params::block).map(|block| block.write_receipts(out))
}

pub fn transaction_count(view: &View, by: Reader<BlockId>, out: &mut Vec<u8>) -> Result<(), Stop> {
    named(view, by).map(|block| object::quantity(out, block.transaction_count() as u64))
}

pub fn uncle_count(view: &View, by: Reader<BlockId>, out: &mut Vec<u8>) -> Result<(), Stop> {
    named(view, by).map(|block| object::quantity(out, block.uncle_count() as u64))
}

pub fn uncle(view: &View, by: Reader<BlockId>, out: &mut Vec<u8>) -> Result<(), Stop> {
    let index = view.params.get(1, params::quantity)? as usize;
    let block = named(view, by)?;
    if index >= block.uncle_count() {
        return Err(Stop::Null);
    }
    let cause = || format!("block {} is stored without its uncles' headers", block.number());
    block.write_uncle(out, index).then_some(()).ok_or_else(|| view.lacks(RpcError::pruned(cause())))
}

/// Says that what is stored of a block does not give the bytes that its hashes commit to.
pub(super) fn unencodable(view: &View, block: &Block) -> Stop {
    let number = block.number();
    view.lacks(RpcError::server(format_args!(
        "what is stored of block {number} does not give its encoding"
    )))
}

fn encoded<T>(view: &View, encode: fn(&Block) -> Option<T>) -> Result<T, Stop> {
    let block = named(view, params::block)
        .map_err(|it| it.or_error(|| RpcError::server("block not found")))?;
    encode(&block).ok_or_else(|| unencodable(view, &block))
}

pub fn raw_header(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    encoded(view, Block::raw_header).map(|bytes| object::data(out, &bytes))
}

pub fn raw_block(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    encoded(view, Block::raw_block).map(|bytes| object::data(out, &bytes))
}

pub fn raw_receipts(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    let all = encoded(view, Block::raw_receipts)?;
    object::list(out, &all, |out, bytes| object::data(out, bytes));
    Ok(())
}
