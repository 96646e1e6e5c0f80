//! Makes the payload and the metadata that the Stream and Fetch services send for a block.

use bytes::Bytes;
use prost_types::Any;
use tonic::Status;

use super::pb::BlockMetadata;
use crate::{
    block::Header,
    chain::{
        Chain,
        kind::{InvalidFilter, RowsError, Transform},
    },
    store::kv::StoredBlock,
};

const MAX_TRANSFORMS: usize = 256;

/// Compiles a request's transforms. With none, payloads are sent as they are.
pub fn compile(chain: &Chain, transforms: &[Any]) -> Result<Option<Box<dyn Transform>>, Status> {
    if transforms.is_empty() {
        return Ok(None);
    }
    if transforms.len() > MAX_TRANSFORMS {
        return Err(InvalidFilter::new(
            "transforms",
            format!("a request has at most {MAX_TRANSFORMS}"),
        )
        .into());
    }
    let kind = chain.filterable_kind().map_err(|error| InvalidFilter::new("transforms", error))?;
    Ok(Some(kind.compile_transforms(transforms)?))
}

/// Returns the payload to send, and whether a transform matched anything in it. It blocks the
/// thread.
pub fn payload(
    chain: &Chain,
    block: &StoredBlock,
    transform: Option<&dyn Transform>,
) -> Result<(Bytes, bool), RowsError> {
    match transform {
        Some(transform) => transform.apply(chain, block),
        None => Ok((chain.payload(block)?, false)),
    }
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
