//! The JSON messages of a chain's header streams.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::{
    block::{BlockHash, Header},
    store::kv::StepKind,
};

/// Says that a block was added to the chain, undone or finalized.
#[derive(Debug, Serialize, Deserialize)]
pub struct HeaderStep {
    pub step: StepKind,
    pub number: u64,
    pub hash: BlockHash,
    pub parent_number: u64,
    pub parent_hash: BlockHash,
    /// The block's time in RFC 3339. JavaScript would round nanoseconds that came as a JSON number.
    pub timestamp: String,
}

impl HeaderStep {
    pub fn new(step: StepKind, header: Header) -> Self {
        let time = UNIX_EPOCH + Duration::from_nanos(header.timestamp_nanos);
        Self {
            step,
            number: header.id.number,
            hash: header.id.hash,
            parent_number: header.parent.number,
            parent_hash: header.parent.hash,
            timestamp: humantime::format_rfc3339(time).to_string(),
        }
    }
}

/// Encodes steps as the JSON array that is a response's body.
pub(super) fn to_array(steps: impl Iterator<Item = (StepKind, Header)>) -> Vec<u8> {
    let steps: Vec<_> = steps.map(|(kind, header)| HeaderStep::new(kind, header)).collect();
    serde_json::to_vec(&steps).expect("a step always serializes")
}
