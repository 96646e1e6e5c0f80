//! Scripted EVM blocks, and the messages of the protocols that filter them.

use bytes::Bytes;
use prost::Message;

macro_rules! packages {
    ($($name:ident = $package:tt),*) => {$(
        #[allow(missing_docs, dead_code, clippy::all)]
        pub mod $name {
            tonic::include_proto!($package);
        }
    )*};
}

packages!(
    dna = "dna.v2.stream",
    eth = "sf.ethereum.r#type.v2",
    firehose = "sf.firehose.v2",
    transform = "sf.ethereum.transform.v1",
    v2 = "evm.v2"
);

pub const INIT: &str = "FIRE INIT 3.0 sf.ethereum.type.v2.Block\n";

/// Both ends differ, so that a limb out of place shows.
fn value(length: usize, id: u64) -> Bytes {
    [&(id + 1).to_le_bytes()[..], &vec![0x5a; length - 16], &id.to_be_bytes()].concat().into()
}

pub fn address(id: u64) -> Bytes {
    value(20, id)
}

pub fn word(id: u64) -> Bytes {
    value(32, id)
}

pub fn hash(branch: u64, number: u64) -> Bytes {
    word(branch << 32 | number)
}

fn limb(bytes: &[u8], index: usize) -> u64 {
    u64::from_be_bytes(bytes[8 * index..][..8].try_into().unwrap())
}

pub fn address_limbs(bytes: &[u8]) -> v2::Address {
    let x2 = u32::from_be_bytes(bytes[16..].try_into().unwrap());
    v2::Address { x0: limb(bytes, 0), x1: limb(bytes, 1), x2 }
}

pub fn word_limbs(bytes: &[u8]) -> v2::B256 {
    let [x0, x1, x2, x3] = [0, 1, 2, 3].map(|index| limb(bytes, index));
    v2::B256 { x0, x1, x2, x3 }
}

pub fn log(emitter: u64, topics: &[u64]) -> eth::Log {
    let topics = topics.iter().copied().map(word).collect();
    eth::Log { address: address(emitter), topics, ..Default::default() }
}

pub fn transaction(logs: Vec<eth::Log>) -> eth::TransactionTrace {
    eth::TransactionTrace {
        hash: word(0),
        from: address(0),
        to: address(0),
        status: eth::TransactionTraceStatus::Succeeded.into(),
        receipt: Some(eth::TransactionReceipt { logs, ..Default::default() }),
        ..Default::default()
    }
}

/// `branches` are the block's own and its parent's.
pub fn block(
    number: u64,
    branches: [u64; 2],
    mut transactions: Vec<eth::TransactionTrace>,
) -> eth::Block {
    let mut logs = 0..;
    for (index, transaction) in (0..).zip(&mut transactions) {
        transaction.index = index;
        for log in transaction.receipt.iter_mut().flat_map(|receipt| &mut receipt.logs) {
            log.block_index = logs.next().unwrap();
        }
    }
    let (hash, parent_hash) = (hash(branches[0], number), hash(branches[1], number - 1));
    let header =
        Some(eth::BlockHeader { number, hash: hash.clone(), parent_hash, ..Default::default() });
    eth::Block { number, hash, header, transaction_traces: transactions, ..Default::default() }
}

pub fn line(block: &eth::Block, lib: u64) -> String {
    line_with(block, lib, &block.encode_to_vec())
}

pub fn line_with(block: &eth::Block, lib: u64, payload: &[u8]) -> String {
    let number = block.number;
    let hash = const_hex::encode(&block.hash);
    let parent = const_hex::encode(&block.header.as_ref().unwrap().parent_hash);
    let payload = base64_simd::STANDARD.encode_to_string(payload);
    format!("FIRE BLOCK {number} {hash} {} {parent} {lib} {number} {payload}\n", number - 1)
}

pub fn log_filter(address: Option<&[u8]>, topics: &[&[u8]]) -> v2::LogFilter {
    let topics = topics.iter().map(|topic| v2::Topic { value: Some(word_limbs(topic)) }).collect();
    v2::LogFilter { address: address.map(address_limbs), topics, ..Default::default() }
}

pub fn only_logs(logs: Vec<v2::LogFilter>) -> v2::Filter {
    v2::Filter { header: v2::HeaderFilter::OnData.into(), logs, ..Default::default() }
}
