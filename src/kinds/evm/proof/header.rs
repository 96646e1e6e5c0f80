//! Checks the hashes of a block's header and of its uncles.

use alloy_primitives::keccak256;

use super::compare;
use crate::{
    chain::kind::Verdict,
    kinds::evm::{
        consensus::encode,
        extras::{Extras, name},
        pb,
        rpc::KNOWN_HEADER_FIELDS,
    },
};

/// Fields that nodes add to a block although they are no part of its header.
const ANNOTATIONS: [&str; 6] =
    [name::UNCLES, "author", "sealFields", "l1BlockNumber", "sendCount", "sendRoot"];

pub fn hash(block: &pb::Block, header: &pb::BlockHeader) -> Verdict {
    let given = if header.hash.is_empty() { &block.hash } else { &header.hash };
    let is_same = block.hash.is_empty() || block.hash == given;
    if is_same && hashes_to(header, given) {
        return Verdict::Holds;
    }
    let required = [&header.uncle_hash, &header.state_root, &header.receipt_root, &header.mix_hash];
    if required.iter().any(|it| it.is_empty()) { Verdict::Incomplete } else { Verdict::Fails }
}

fn hashes_to(header: &pb::BlockHeader, hash: &[u8]) -> bool {
    let matches = |with_base_fee| {
        let mut encoded = Vec::with_capacity(1024);
        encode::header(&mut encoded, header, with_base_fee);
        keccak256(encoded) == *hash
    };
    matches(true) || encode::has_doubtful_base_fee(header) && matches(false)
}

pub fn uncles(block: &pb::Block, header: &pb::BlockHeader) -> Verdict {
    let mut encoded = Vec::new();
    encode::uncles(&mut encoded, &block.uncles);
    let are_named_right = block.uncles.iter().all(|uncle| hashes_to(uncle, &uncle.hash));
    // Some sources give only the uncles' hashes.
    let are_missing = header.extras.has(name::UNCLES)
        || block.uncles.iter().any(|uncle| uncle.parent_hash.is_empty());
    match compare(keccak256(encoded), &header.uncle_hash) {
        Verdict::Holds if are_missing || !are_named_right => Verdict::Fails,
        Verdict::Fails if are_missing => Verdict::Unknown,
        verdict => verdict,
    }
}

/// Describes each field of a header that may be hashed in a way that blocklog does not know.
pub fn unknown_fields(header: &pb::BlockHeader) -> Vec<String> {
    let given = header.extras.iter().filter(|extra| extra.json != "null");
    let names = given.map(|extra| String::from_utf8_lossy(&extra.name));
    let is_known = |name: &str| KNOWN_HEADER_FIELDS.contains(&name) || ANNOTATIONS.contains(&name);
    names.filter(|name| !is_known(name)).map(|name| format!("header field {name}")).collect()
}
