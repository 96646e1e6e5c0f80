//! The methods for one transaction.

use std::sync::Arc;

use super::{Stop, View, blocks};
use crate::{
    api::rpc::params::{self, BlockId, Reader},
    kinds::evm::render::{Block, object},
};

/// Finds the transaction whose hash is the first parameter.
pub(super) fn named(view: &View) -> Result<(Arc<Block>, usize), Stop> {
    view.transaction(view.params.get(0, params::hash)?)
}

pub fn by_index(view: &View, by: Reader<BlockId>, out: &mut Vec<u8>) -> Result<(), Stop> {
    let index = view.params.get(1, params::quantity)?;
    blocks::named(view, by)?
        .write_transaction_with_index(out, index)
        .then_some(())
        .ok_or(Stop::Null)
}

pub fn by_hash(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    let (block, position) = named(view)?;
    block.write_transaction(out, position).then_some(()).ok_or(Stop::Null)
}

pub fn receipt(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    named(view).map(|(block, position)| block.write_receipt(out, position))
}

pub fn raw(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    let (block, position) = named(view)?;
    let bytes = block.raw_transaction(position).ok_or_else(|| blocks::unencodable(view, &block))?;
    object::data(out, &bytes);
    Ok(())
}
