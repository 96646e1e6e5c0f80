//! Following a real EVM node.

use serde_json::{Value, json};

use crate::{
    filters::client::{self, pages},
    harness::{
        Anvil, Home, Node, assert_has,
        evm::{
            dna::{DataFinality, StreamDataRequest, stream_data_response::Message},
            log_filter, only_logs, v2,
        },
    },
};

pub const LOGGER: &str = "0x00000000000000000000000000000000000000aa";
/// Logs its input, with the block's number as the topic.
const LOGGER_CODE: &str = "0x365f5f3743365fa100";

pub fn log(data: u8) -> Value {
    json!({"from": Anvil::ACCOUNT, "to": LOGGER, "data": format!("0x{data:02x}")})
}

pub async fn start(flags: &str) -> Option<Anvil> {
    let anvil = Anvil::start(flags).await?;
    anvil.call("anvil_setCode", json!([LOGGER, LOGGER_CODE])).await;
    anvil.call("anvil_mine", json!([1])).await;
    Some(anvil)
}

pub async fn emit(anvil: &Anvil, data: impl IntoIterator<Item = u8>) {
    for data in data {
        anvil.call("eth_sendTransactionSync", json!([log(data)])).await;
    }
}

/// A client of the JSON log stream, which goes on from its offset whatever happens.
pub struct Indexer {
    offset: String,
    logs: Vec<Value>,
    pub undone: usize,
}

impl Indexer {
    pub fn new() -> Self {
        Self { offset: "-1".to_owned(), logs: Vec::new(), undone: 0 }
    }

    pub async fn check(&mut self, node: &Node, anvil: &Anvil) {
        node.wait_for("/head/hash", anvil.head().await).await;
        for page in pages(node, &format!("accepted/logs?address={LOGGER}"), &self.offset).await {
            for message in page.messages {
                if message["step"] == "undo" {
                    self.logs.retain(|log| log["blockHash"] != message["blockHash"]);
                    self.undone += 1;
                } else {
                    self.logs.push(message);
                }
            }
            self.offset = page.next;
        }
        let fields = [
            "address",
            "topics",
            "data",
            "blockNumber",
            "blockHash",
            "transactionHash",
            "transactionIndex",
            "logIndex",
        ];
        let core =
            |logs: &[Value]| Vec::from_iter(logs.iter().map(|log| fields.map(|f| log[f].clone())));
        let expected = anvil.call("eth_getLogs", json!([{"fromBlock": "0x0"}])).await;
        assert!(!self.logs.is_empty());
        assert_eq!(core(&self.logs), core(expected.as_array().unwrap()));
    }
}

#[tokio::test]
async fn a_clients_logs_equal_the_nodes_through_reorgs_rollbacks_and_restarts() {
    let Some(mut anvil) = start("").await else { return };
    let home = Home::new();
    let flags = format!("--rpc {} --poll-interval 20ms", anvil.url);
    let mut indexer = Indexer::new();
    emit(&anvil, 1..=6).await;
    let node = home.serve(&flags);
    indexer.check(&node, &anvil).await;
    assert_eq!(node.wait_for("/chain_id", 31337).await["first"]["number"], 0);

    anvil.call("anvil_reorg", json!([3, [[log(7), 0], [log(8), 2]]])).await;
    indexer.check(&node, &anvil).await;
    assert_eq!(indexer.undone, 3);

    anvil.call("anvil_rollback", json!([2])).await;
    indexer.check(&node, &anvil).await;
    assert_eq!(indexer.undone, 5);

    emit(&anvil, 9..=12).await;
    indexer.check(&node, &anvil).await;
    node.kill();
    anvil.call("anvil_rollback", json!([3])).await;
    emit(&anvil, [13]).await;
    let node = home.serve(&flags);
    indexer.check(&node, &anvil).await;
    assert_eq!(indexer.undone, 8);

    anvil.stop();
    node.wait_for("/source/state", "restarting").await;
    assert_eq!(node.get("/readyz").await.status(), 503);
    anvil.resume().await;
    emit(&anvil, 14..=15).await;
    indexer.check(&node, &anvil).await;
    node.wait_for("/source/state", "running").await;

    let blocks = client::dna_blocks(&node, &only_logs(vec![log_filter(None, &[])])).await;
    let data: Vec<_> = blocks.iter().flat_map(|block| &block.logs).map(|log| log.data[0]).collect();
    assert_eq!(data, [1, 2, 3, 7, 9, 13, 14, 15]);
}

#[tokio::test]
async fn an_empty_store_starts_at_the_finalized_block_and_history_is_filled_in_behind_it() {
    let Some(anvil) = start("--slots-in-an-epoch 2").await else { return };
    emit(&anvil, 1..=19).await;
    let home = Home::new();
    let url = &anvil.url;
    let node = home.serve(&format!("--rpc {url}"));
    let chain = node.wait_for("/head/number", 20).await;
    assert_eq!([&chain["first"]["number"], &chain["finalized"]["number"]], [16, 16]);
    node.kill();

    assert_has(
        home.run(&format!("backfill --range 10.. {url}")),
        &["Stored 6 blocks", "holds 10..20"],
    );
    let node = home.serve(&format!("--rpc {url} --backfill {url}"));
    assert_eq!(node.wait_for("/backfill/state", "ended").await["first"]["number"], 0);
    let logs = client::logs(&node, &format!("finalized/logs?address={LOGGER}")).await;
    assert_eq!(logs.len(), 15);
}

#[tokio::test]
async fn the_pending_block_is_offered_on_request() {
    use prost::Message as _;
    let Some(anvil) = start("--no-mining").await else { return };
    let home = Home::new();
    let node = home.serve(&format!("--rpc {} --pending --poll-interval 20ms", anvil.url));
    node.wait_for("/pending/number", 2).await;
    let filter = v2::Filter { transactions: vec![Default::default()], ..only_logs(Vec::new()) };
    let finality = Some(DataFinality::Pending.into());
    let request = StreamDataRequest { finality, ..client::dna_request(&[&filter]) };
    let mut stream = client::dna(&node, request).await.unwrap();

    anvil.call("eth_sendTransaction", json!([log(42)])).await;
    for expected in [DataFinality::Pending, DataFinality::Accepted] {
        let data = loop {
            if let Some(Message::Data(data)) =
                client::next(&mut stream).await.unwrap().unwrap().message
                && data.finality() == expected
            {
                break data;
            }
        };
        assert_eq!(v2::Block::decode(&data.data[0][..]).unwrap().transactions[0].input[..], [42]);
        anvil.call("anvil_mine", json!([1])).await;
    }
}
