//! What blocklog knows about EVM payloads. Nothing below this module knows any chain.

use bytes::Bytes;
use prost::Message;

#[allow(missing_docs, clippy::all)]
pub mod pb {
    tonic::include_proto!("sf.ethereum.r#type.v2");
}

pub const PAYLOAD_TYPE: &str = "sf.ethereum.type.v2.Block";

/// The block's base fee in gwei, if the payload decodes and has one.
pub fn base_fee_gwei(payload: Bytes) -> Option<f64> {
    let fee = pb::HeaderOnlyBlock::decode(payload).ok()?.header?.base_fee_per_gas?;
    let wei = fee.bytes.iter().fold(0.0, |sum, byte| sum * 256.0 + f64::from(*byte));
    Some(wei / 1e9).filter(|gwei| gwei.is_finite())
}
