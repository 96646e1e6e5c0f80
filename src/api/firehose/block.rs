//! A block as Stream and Fetch send it.

use bytes::Bytes;
use prost_types::Any;
use tonic::Status;

use super::pb::BlockMetadata;
use crate::{
    block::Header,
    chain::Chain,
    kinds::evm::{
        self, Rows, RowsError,
        filter::{InvalidFilter, Transform},
    },
    store::kv::StoredBlock,
};

const MAX_TRANSFORMS: usize = 256;

pub fn compile(chain: &Chain, transforms: &[Any]) -> Result<Transform, Status> {
    if transforms.len() > MAX_TRANSFORMS {
        return Err(InvalidFilter::new(
            "transforms",
            format!("a request has at most {MAX_TRANSFORMS}"),
        )
        .into());
    }
    let mut all = Transform::default();
    for (index, transform) in transforms.iter().enumerate() {
        evm::check_filterable(chain).map_err(|error| InvalidFilter::new("transforms", error))?;
        all.add(transform).map_err(|error| error.within(format!("transforms[{index}]")))?;
    }
    Ok(all)
}

/// The transformed payload, and whether any transaction matched. Blocks.
pub fn payload(
    chain: &Chain,
    block: &StoredBlock,
    transform: &Transform,
) -> Result<(Bytes, bool), RowsError> {
    if !transform.is_identity() {
        // A transform reads only part of a payload. The rows know whether all of it decodes.
        Rows::shared(chain, block)?;
    }
    transform.apply(&block.header.id, chain.payload(block)?)
}

/// What can still be said of an orphan whose payload was dropped, which is enough to undo it.
pub fn remnant(chain: &Chain, header: &Header) -> Bytes {
    if evm::is_evm(chain) { evm::bare_block(header).into() } else { Bytes::new() }
}

pub fn metadata(header: &Header) -> BlockMetadata {
    BlockMetadata {
        num: header.number(),
        id: header.id.hash.to_string(),
        parent_num: header.parent.number,
        parent_id: header.parent.hash.to_string(),
        lib_num: header.valid_lib(),
        time: Some(header.timestamp()),
    }
}
