//! Random filters on a random chain: every frontend against a naive scan, with and without indexes.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use fastrand::Rng;
use prost::Message;

use super::{client, node_with};
use crate::harness::{
    Home, Node,
    evm::{self, address, address_limbs, eth, firehose, transform, v2, word, word_limbs},
};

const HEAD: u64 = 70;
const CASES: u64 = 60;
/// Few enough to match often, and enough that the index rules blocks out.
const VALUES: u64 = 9;

fn several<T>(rng: &mut Rng, most: usize, mut make: impl FnMut(&mut Rng) -> T) -> Vec<T> {
    (0..rng.usize(..=most)).map(|_| make(rng)).collect()
}

fn some_address(rng: &mut Rng) -> Bytes {
    address(rng.u64(..VALUES))
}

fn some_word(rng: &mut Rng) -> Bytes {
    word(rng.u64(..VALUES))
}

fn selector(rng: &mut Rng) -> Bytes {
    vec![rng.u8(..3); 4].into()
}

fn random_block(rng: &mut Rng, number: u64) -> eth::Block {
    let log =
        |rng: &mut Rng| evm::log(rng.u64(..VALUES), &several(rng, 4, |rng| rng.u64(..VALUES)));
    let call = |rng: &mut Rng| {
        eth::CallTarget { address: some_address(rng), input: selector(rng), call_type: 1 }
            .encode_to_vec()
            .into()
    };
    let transactions = several(rng, 3, |rng| eth::TransactionTrace {
        from: some_address(rng),
        to: if rng.u8(..5) == 0 { Bytes::new() } else { some_address(rng) },
        status: [1, 1, 2, 3][rng.usize(..4)],
        calls: several(rng, 2, call),
        ..evm::transaction(several(rng, 3, log))
    });
    let withdrawals = several(rng, 1, |rng| eth::Withdrawal {
        validator_index: rng.u64(..VALUES),
        address: some_address(rng),
        ..Default::default()
    });
    eth::Block { withdrawals, ..evm::block(number, [0, 0], transactions) }
}

fn random_filter(rng: &mut Rng) -> v2::Filter {
    let maybe_address =
        |rng: &mut Rng| (rng.u8(..4) > 0).then(|| address_limbs(&some_address(rng)));
    let flag = |rng: &mut Rng| rng.bool().then(|| rng.bool());
    let status = |rng: &mut Rng| rng.bool().then(|| rng.i32(0..4));
    v2::Filter {
        header: v2::HeaderFilter::OnData.into(),
        withdrawals: several(rng, 1, |rng| v2::WithdrawalFilter {
            id: rng.u32(..4),
            validator_index: rng.bool().then(|| rng.u32(..VALUES as u32)),
            address: maybe_address(rng),
        }),
        transactions: several(rng, 1, |rng| v2::TransactionFilter {
            id: rng.u32(..4),
            from: maybe_address(rng),
            to: maybe_address(rng),
            create: flag(rng),
            transaction_status: status(rng),
            include_receipt: flag(rng),
            include_logs: flag(rng),
            include_transaction_trace: None,
        }),
        logs: several(rng, 3, |rng| v2::LogFilter {
            id: rng.u32(..4),
            address: maybe_address(rng),
            topics: several(rng, 4, |rng| v2::Topic {
                value: (rng.u8(..3) == 0).then(|| word_limbs(&some_word(rng))),
            }),
            strict: flag(rng),
            transaction_status: status(rng),
            include_transaction: flag(rng),
            include_receipt: flag(rng),
            include_siblings: flag(rng),
            include_transaction_trace: None,
        }),
    }
}

/// Filter ids, by block, kind of row and index.
type Selected = BTreeMap<(u64, &'static str, u32), BTreeSet<u32>>;

fn logs_of(transaction: &eth::TransactionTrace) -> &[eth::Log] {
    &transaction.receipt.as_ref().unwrap().logs
}

fn scan(blocks: &[eth::Block], filter: &v2::Filter) -> Selected {
    let is = |wanted: Option<v2::Address>, found: &[u8]| {
        wanted.is_none_or(|wanted| !found.is_empty() && wanted == address_limbs(found))
    };
    let mut selected = Selected::new();
    for block in blocks {
        let mut mark = |wanted: bool, kind, index, id| {
            if wanted {
                selected.entry((block.number, kind, index)).or_default().insert(id);
            }
        };
        for (index, row) in (0..).zip(&block.withdrawals) {
            for f in &filter.withdrawals {
                let validator =
                    f.validator_index.is_none_or(|v| u64::from(v) == row.validator_index);
                mark(validator && is(f.address, &row.address), "withdrawal", index, f.id);
            }
        }
        for tx in &block.transaction_traces {
            let allows = |status: Option<i32>| match status.unwrap_or(1) {
                1 => tx.status == 1,
                2 => tx.status != 1,
                _ => true,
            };
            for f in &filter.transactions {
                let hit = is(f.from, &tx.from)
                    && is(f.to, &tx.to)
                    && (!f.create() || tx.to.is_empty())
                    && allows(f.transaction_status);
                mark(hit, "transaction", tx.index, f.id);
                mark(hit && f.include_receipt(), "receipt", tx.index, f.id);
                logs_of(tx)
                    .iter()
                    .for_each(|log| mark(hit && f.include_logs(), "log", log.block_index, f.id));
            }
            for (log, f) in
                logs_of(tx).iter().flat_map(|log| filter.logs.iter().map(move |f| (log, f)))
            {
                let topic = |(at, topic): (usize, &v2::Topic)| {
                    topic.value.is_none()
                        || topic.value == log.topics.get(at).map(|found| word_limbs(found))
                };
                let hit = is(f.address, &log.address)
                    && f.topics.iter().enumerate().all(topic)
                    && (!f.strict() || f.topics.len() == log.topics.len())
                    && allows(f.transaction_status);
                mark(hit, "log", log.block_index, f.id);
                mark(hit && f.include_transaction(), "transaction", tx.index, f.id);
                mark(hit && f.include_receipt(), "receipt", tx.index, f.id);
                logs_of(tx).iter().for_each(|other| {
                    mark(hit && f.include_siblings(), "log", other.block_index, f.id)
                });
            }
        }
    }
    selected
}

fn rows(blocks: &[v2::Block]) -> Selected {
    let mut selected = Selected::new();
    for block in blocks {
        let number = block.header.as_ref().unwrap().block_number;
        let mut add = |kind, index, ids: &[u32]| {
            assert!(
                selected.insert((number, kind, index), ids.iter().copied().collect()).is_none()
            );
        };
        block
            .withdrawals
            .iter()
            .for_each(|row| add("withdrawal", row.withdrawal_index, &row.filter_ids));
        block
            .transactions
            .iter()
            .for_each(|row| add("transaction", row.transaction_index, &row.filter_ids));
        block
            .receipts
            .iter()
            .for_each(|row| add("receipt", row.transaction_index, &row.filter_ids));
        block.logs.iter().for_each(|row| add("log", row.log_index, &row.filter_ids));
    }
    selected
}

fn listed(list: &[Bytes], found: Option<&Bytes>) -> bool {
    list.is_empty() || found.is_some_and(|found| list.contains(found))
}

async fn check_dna(node: &Node, blocks: &[eth::Block], rng: &mut Rng) -> usize {
    let filter = random_filter(rng);
    let expected = scan(blocks, &filter);
    assert_eq!(rows(&client::dna_blocks(node, &filter).await), expected, "{filter:?}");
    expected.len()
}

async fn check_firehose(node: &Node, blocks: &[eth::Block], rng: &mut Rng) -> usize {
    let log = transform::LogFilter {
        addresses: vec![some_address(rng)],
        event_signatures: several(rng, 2, some_word),
    };
    let call = transform::CallToFilter {
        addresses: several(rng, 2, some_address),
        signatures: vec![selector(rng)],
    };
    let mut expected = blocks.to_vec();
    for block in &mut expected {
        block.transaction_traces.retain(|tx| {
            let mut calls = tx.calls.iter().map(|call| eth::CallTarget::decode(&call[..]).unwrap());
            logs_of(tx).iter().any(|l| {
                listed(&log.addresses, Some(&l.address))
                    && listed(&log.event_signatures, l.topics.first())
            }) || calls.any(|c| {
                listed(&call.addresses, Some(&c.address))
                    && listed(&call.signatures, Some(&c.input))
            })
        });
    }
    let filter = transform::CombinedFilter {
        log_filters: vec![log],
        call_filters: vec![call],
        send_all_block_headers: false,
    };
    let transforms = vec![client::any("CombinedFilter", filter)];
    let request = firehose::Request { stop_block_num: HEAD, transforms, ..Default::default() };
    let mut found: Vec<_> =
        client::firehose_all(node, request).await.unwrap().iter().map(client::payload).collect();
    for list in [&mut found, &mut expected] {
        list.retain(|block| !block.transaction_traces.is_empty());
    }
    assert_eq!(found, expected);
    expected.len()
}

async fn check_logs(node: &Node, stream: &str, blocks: &[eth::Block], rng: &mut Rng) -> usize {
    let addresses = several(rng, 2, some_address);
    let topics = several(rng, 2, some_word);
    let position = rng.usize(..4);
    let pairs = addresses
        .iter()
        .map(|a| ("address".to_owned(), a))
        .chain(topics.iter().map(|t| (format!("topic{position}"), t)));
    let query: String = pairs
        .map(|(name, value)| format!("&{name}={}", const_hex::encode_prefixed(value)))
        .collect();
    let mut expected = Vec::new();
    for block in blocks {
        let logs = block.transaction_traces.iter().flat_map(logs_of);
        let logs = logs.filter(|log| {
            listed(&addresses, Some(&log.address)) && listed(&topics, log.topics.get(position))
        });
        expected.extend(logs.map(|log| (block.number, u64::from(log.block_index))));
    }
    let found = client::logs(node, &format!("{stream}/logs?{query}")).await;
    let found: Vec<_> = found
        .iter()
        .map(|log| (client::quantity(&log["blockNumber"]), client::quantity(&log["logIndex"])))
        .collect();
    assert_eq!(found, expected, "{query}");
    expected.len()
}

#[tokio::test]
async fn every_frontend_equals_a_naive_scan_before_and_after_sealing() {
    let rng = &mut Rng::with_seed(0xb10c);
    let blocks: Vec<_> = (1..=HEAD).map(|number| random_block(rng, number)).collect();
    let lines = |is_final: bool| -> String {
        blocks.iter().map(|b| evm::line(b, if is_final { b.number } else { 0 })).collect()
    };

    let homes = [Home::new(), Home::new()];
    let mut unsealed = homes[0].serve("--stdin");
    unsealed.feed(evm::INIT.to_owned() + &lines(false));
    unsealed.wait_for("/head/number", HEAD).await;
    let sealed = node_with(&homes[1], &lines(true));

    for (node, stream) in [(&unsealed, "accepted"), (&sealed, "finalized")] {
        let mut matches = [0; 3];
        for rng in &mut (0..CASES).map(Rng::with_seed).collect::<Vec<_>>() {
            matches[0] += check_dna(node, &blocks, rng).await;
            matches[1] += check_firehose(node, &blocks, rng).await;
            matches[2] += check_logs(node, stream, &blocks, rng).await;
        }
        assert!(
            matches.iter().all(|count| *count > 500),
            "too few matches to prove much: {matches:?}"
        );
    }
}
