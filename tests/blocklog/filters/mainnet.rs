//! The known counts of real blocks, on every frontend.

use std::collections::HashSet;

use alloy_primitives::keccak256;
use prost::Message;

use super::client;
use crate::{
    dna::{Client, pb},
    harness::{
        Home, Node, data,
        evm::{self, eth, firehose, log_filter, only_logs, transform, v2},
    },
};

const LAST: u64 = 17_686_132;
const USDC: [u8; 20] = alloy_primitives::hex!("a0b86991c6218b36c1d19d4a2e9eb0ce3606eb48");
const TRANSFER: &str = "Transfer(address,address,uint256)";

async fn mainnet(home: &Home) -> Option<Node> {
    let lines =
        zstd::decode_all(std::fs::File::open(data::real(data::ETHEREUM)?).unwrap()).unwrap();
    let mut node = home.serve("--stdin --segment-size 10 --finality-depth 0");
    node.feed(lines);
    node.wait_for("/finalized/number", LAST).await;
    Some(node)
}

async fn v1alpha2_blocks(node: &Node, filter: &v2::Filter) -> Vec<v2::Block> {
    // With a header for every block, the last one is sure to come.
    let filter = v2::Filter { header: v2::HeaderFilter::Always.into(), ..filter.clone() };
    let request =
        pb::StreamDataRequest { filter: filter.encode_to_vec().into(), ..Default::default() };
    let mut client = Client::request(node, request).await;
    let mut blocks = Vec::new();
    loop {
        let data = client.data().await;
        blocks.extend(data.data.iter().map(|entry| v2::Block::decode(&entry[..]).unwrap()));
        if data.end_cursor.unwrap().order_key == LAST {
            return blocks;
        }
    }
}

#[tokio::test]
async fn log_counts_agree_on_every_frontend() {
    let home = Home::new();
    let Some(node) = mainnet(&home).await else { return };
    for (address, event, count, contracts) in [
        (None, None, 9807, None),
        (None, Some(TRANSFER), 4875, None),
        (Some(&USDC[..]), Some(TRANSFER), 432, Some(1)),
        (None, Some("Sync(uint112,uint112)"), 819, Some(245)),
        (None, Some("Swap(address,address,int256,int256,uint160,uint128,int24)"), 376, Some(136)),
    ] {
        let topic = event.map(keccak256);
        let topics: Vec<_> = topic.iter().map(|topic| &topic[..]).collect();
        let filter = only_logs(vec![log_filter(address, &topics)]);
        for blocks in
            [client::dna_blocks(&node, &filter).await, v1alpha2_blocks(&node, &filter).await]
        {
            let addresses: Vec<_> =
                blocks.iter().flat_map(|block| &block.logs).map(|log| log.address).collect();
            assert_eq!(addresses.len(), count, "{event:?}");
            assert!(contracts.is_none_or(|n| n == addresses.iter().collect::<HashSet<_>>().len()));
        }

        let pairs = address
            .map(|address| ("address", address))
            .into_iter()
            .chain(topics.iter().map(|t| ("topic0", *t)));
        let query: String =
            pairs.map(|(name, value)| format!("&{name}=0x{}", const_hex::encode(value))).collect();
        for stream in ["accepted", "finalized"] {
            assert_eq!(
                client::logs(&node, &format!("{stream}/logs?{query}")).await.len(),
                count,
                "{stream} {event:?}"
            );
        }

        let list =
            |value: Option<&[u8]>| value.into_iter().map(|value| value.to_vec().into()).collect();
        let wanted = transform::LogFilter {
            addresses: list(address),
            event_signatures: list(topics.first().copied()),
        };
        let filter = transform::MultiLogFilter { log_filters: vec![wanted] };
        let transforms = event.map(|_| client::any("MultiLogFilter", filter)).into_iter().collect();
        let request = firehose::Request { stop_block_num: LAST, transforms, ..Default::default() };
        let responses = client::firehose_all(&node, request).await.unwrap();
        let is_wanted = |log: &&eth::Log| {
            address.is_none_or(|a| log.address == a)
                && topics.iter().all(|t| log.topics.first().is_some_and(|first| first == t))
        };
        let kept =
            responses.iter().flat_map(|response| client::payload(response).transaction_traces);
        let counts: Vec<_> =
            kept.map(|tx| tx.receipt.unwrap().logs.iter().filter(is_wanted).count()).collect();
        assert_eq!(counts.iter().sum::<usize>(), count, "{event:?}");
        assert!(if event.is_some() { !counts.contains(&0) } else { counts.len() == 4416 });
    }
}

#[tokio::test]
async fn transactions_receipts_and_traces_are_whole() {
    let home = Home::new();
    let Some(node) = mainnet(&home).await else { return };
    let strict =
        v2::LogFilter { strict: Some(true), ..log_filter(None, &[&keccak256(TRANSFER)[..]]) };
    let topics = [&strict.topics[..], &[v2::Topic::default(); 2]].concat();
    let blocks =
        client::dna_blocks(&node, &only_logs(vec![v2::LogFilter { topics, ..strict }])).await;
    assert_eq!(blocks.iter().map(|block| block.logs.len()).sum::<usize>(), 4798);

    let all = v2::TransactionFilter {
        transaction_status: Some(v2::TransactionStatusFilter::All.into()),
        include_receipt: Some(true),
        include_transaction_trace: Some(true),
        ..Default::default()
    };
    let blocks =
        client::dna_blocks(&node, &v2::Filter { transactions: vec![all], ..Default::default() })
            .await;
    let transactions: Vec<_> = blocks.iter().flat_map(|block| &block.transactions).collect();
    let reverted =
        transactions.iter().filter(|tx| tx.transaction_status() == v2::TransactionStatus::Reverted);
    assert_eq!((transactions.len(), reverted.count()), (4416, 202));

    for (block, (_, payload)) in
        blocks.iter().zip(data::blocks(&data::real(data::ETHEREUM).unwrap()))
    {
        let originals = eth::Block::decode(&payload[..]).unwrap().transaction_traces;
        assert_eq!([block.receipts.len(), block.traces.len()], [originals.len(); 2]);
        for ((row, trace), original) in block.transactions.iter().zip(&block.traces).zip(originals)
        {
            assert_eq!(
                (row.transaction_hash, row.from),
                (Some(evm::word_limbs(&original.hash)), Some(evm::address_limbs(&original.from)))
            );
            assert_eq!((&row.input, row.nonce), (&original.input, original.nonce));
            // Each trace but the root is some other's child.
            assert_eq!(
                trace.traces.iter().map(|t| t.subtraces as usize).sum::<usize>(),
                trace.traces.len() - 1
            );
        }
    }
}
