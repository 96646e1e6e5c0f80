//! Firehose's messages, which blocklog both serves and reads.

mod codec;
pub mod cursor;

pub use self::codec::CountingCodec;

#[allow(missing_docs, dead_code, clippy::all)]
pub mod bstream {
    tonic::include_proto!("sf.bstream.v1");
}

#[allow(missing_docs, dead_code, clippy::all)]
pub mod firehose {
    include!(concat!(env!("OUT_DIR"), "/served/sf.firehose.v2.rs"));
}

/// What comes before a message's name in a protobuf `Any`.
pub const TYPE_PREFIX: &str = "type.googleapis.com/";

/// Metadata that picks a chain on a shared gRPC port.
pub const CHAIN_KEY: &str = "x-chain";
/// Metadata with which one blocklog asks another for finality too. Final blocks then come as FINAL,
/// and a FINAL with no payload says that a block already sent has become final.
pub const FINALITY_KEY: &str = "x-blocklog-finality";
/// Metadata with which a replica asks for the orphans from a number on, so that it can resolve its
/// primary's cursors. Each comes with no step, before any canonical block as high as it is.
pub const ORPHANS_KEY: &str = "x-blocklog-orphans-from";
/// Metadata in a blocklog's response that gives the chain's EVM chain id.
pub const CHAIN_ID_KEY: &str = "x-blocklog-chain-id";
/// Metadata in a blocklog's response that gives the number of the chain's head.
pub const HEAD_KEY: &str = "x-blocklog-head";
/// Metadata in a blocklog's response that is present if the chain is simulated.
pub const SIMULATED_KEY: &str = "x-blocklog-simulated";
