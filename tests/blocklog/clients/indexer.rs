use const_hex::encode_prefixed as hex;
use serde_json::json;

use super::{Driver, javascript};
use crate::harness::{
    Home, data,
    evm::{self, eth},
};

#[tokio::test]
async fn an_indexer_decodes_every_row_of_mainnet() {
    let (Some(file), Some(mut command)) =
        (data::real(data::ETHEREUM), javascript("indexer/count.mjs"))
    else {
        return;
    };
    let home = Home::new();
    crate::harness::succeed(home.command("backfill").arg(file));
    let node = home.serve("");
    let driver = Driver::start(command.arg(&node.grpc[0]));
    let totals: Vec<_> = (0..23).map(|_| driver.next()).collect();
    assert_eq!(
        totals[22],
        json!({"transactions": 4416, "receipts": 4416, "logs": 9807, "traces": 4416})
    );
}

#[tokio::test]
async fn a_factory_indexer_runs_through_a_reorg() {
    let Some(mut command) = javascript("indexer/factory.mjs") else { return };
    const FACTORY: u64 = 1;
    // Contracts 5 and 6 log in every block, whether the factory has announced them or not.
    let line = |number, branches, created: Option<u64>, lib| {
        let created =
            created.map(|id| eth::Log { data: evm::address(id), ..evm::log(FACTORY, &[]) });
        let logs = created.into_iter().chain([evm::log(5, &[1]), evm::log(6, &[1])]).collect();
        evm::line(&evm::block(number, branches, vec![evm::transaction(logs)]), lib)
    };
    let seen = |branch, number, contracts: &[u64]| {
        let from: Vec<_> = contracts.iter().map(|id| hex(evm::address(*id))).collect();
        json!({"block": hex(evm::hash(branch, number)), "from": from, "joined": [1, 1]})
    };

    let home = Home::new();
    let mut node = home.serve("--stdin");
    node.feed(
        [
            evm::INIT,
            &line(1, [0, 0], None, 1),
            &line(2, [0, 0], Some(5), 1),
            &line(3, [0, 0], None, 1),
        ]
        .concat(),
    );
    node.wait_for("/head/number", 3).await;
    let driver = Driver::start(command.args([&node.grpc[0], &hex(evm::address(FACTORY))]));
    assert_eq!([driver.next(), driver.next()], [seen(0, 2, &[5]), seen(0, 3, &[5])]);

    node.feed(line(3, [1, 0], None, 1) + &line(4, [1, 1], Some(6), 1));
    assert_eq!(driver.next(), json!({"invalidate": hex(evm::hash(0, 2))}));
    assert_eq!([driver.next(), driver.next()], [seen(1, 3, &[5]), seen(1, 4, &[5, 6])]);

    node.feed(line(5, [1, 1], None, 4));
    assert_eq!(
        [driver.next(), driver.next()],
        [seen(1, 5, &[5, 6]), json!({"finalize": hex(evm::hash(1, 4))})]
    );
}

/// The SDK abandons a stream for each contract. Large logs make those fill the memory for responses,
/// and small ones make them use up the connection's streams.
pub async fn index_contracts(contracts: u64, padding: usize) {
    let Some(mut command) = javascript("indexer/factory.mjs") else { return };
    const FACTORY: u64 = 0;
    let line = |number| {
        let data = [&vec![0; padding][..], &evm::address(number)].concat().into();
        let logs = vec![eth::Log { data, ..evm::log(FACTORY, &[]) }, evm::log(number, &[1])];
        evm::line(&evm::block(number, [0, 0], vec![evm::transaction(logs)]), 0)
    };
    let home = Home::new();
    home.write("in", evm::INIT.to_owned() + &(1..=contracts).map(line).collect::<String>());
    home.run("backfill --final in");
    let node = home.serve("");
    let driver = Driver::start(command.args([&node.grpc[0], &hex(evm::address(FACTORY))]));
    for number in 1..=contracts {
        assert_eq!(driver.next()["from"], json!([hex(evm::address(number))]));
    }
}

#[tokio::test]
async fn a_factory_indexer_gets_through_more_contracts_than_a_connection_has_streams() {
    index_contracts(1100, 0).await;
}

#[tokio::test]
async fn a_factory_indexer_gets_through_more_contracts_than_there_is_memory_for_their_streams() {
    index_contracts(400, 100_000).await;
}
