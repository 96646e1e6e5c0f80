//! Completes a block of base detail. JSON-RPC answers and era files both end here, so the same
//! block gives the same payload from either.

use bytes::Bytes;

use super::{consensus, pb};

const VERSION: i32 = 3;
const GAS_PER_BLOB: u64 = 1 << 17;

/// Fills in the fields that follow from the others: the block's identity, the ordinals, each log's
/// index in its transaction, the blob gas, and who signed each authorization.
pub fn complete(block: &mut pb::Block) {
    block.ver = VERSION;
    block.detail_level = pb::block::DetailLevel::DetaillevelBase.into();
    if let Some(header) = &block.header {
        block.hash = header.hash.clone();
        block.number = header.number;
    }
    let mut ordinal = 0;
    let mut next_ordinal = || {
        ordinal += 1;
        ordinal
    };
    for trace in &mut block.transaction_traces {
        trace.begin_ordinal = next_ordinal();
        for (index, log) in (0..).zip(trace.receipt.iter_mut().flat_map(|it| &mut it.logs)) {
            log.index = index;
            log.ordinal = next_ordinal();
        }
        trace.end_ordinal = next_ordinal();
        trace.blob_gas = blob_gas(trace);
        for authorization in &mut trace.set_code_authorizations {
            let authority = consensus::authority(authorization);
            authorization.authority = authority.map(|address| address.to_vec().into());
            authorization.discarded = authority.is_none();
        }
    }
}

pub fn blob_gas(trace: &pb::TransactionTrace) -> Option<u64> {
    Some(trace.blob_hashes.len() as u64 * GAS_PER_BLOB).filter(|gas| *gas > 0)
}

/// Returns a big-endian number without its leading zeros.
pub fn significant(mut bytes: Bytes) -> Bytes {
    let zeros = bytes.iter().take_while(|byte| **byte == 0).count();
    bytes::Buf::advance(&mut bytes, zeros);
    bytes
}

/// Pads a signature's `r` or `s` to 32 bytes, because both sources leave out leading zeros.
pub fn word(bytes: Bytes) -> Bytes {
    match 32usize.saturating_sub(bytes.len()) {
        0 => bytes,
        missing => [&[0; 32][..missing], &bytes].concat().into(),
    }
}

pub fn big(value: alloy_primitives::U256) -> pb::BigInt {
    pb::BigInt { bytes: value.to_be_bytes_trimmed_vec().into() }
}

pub fn time(seconds: u64) -> prost_types::Timestamp {
    prost_types::Timestamp { seconds: i64::try_from(seconds).unwrap_or(i64::MAX), nanos: 0 }
}
