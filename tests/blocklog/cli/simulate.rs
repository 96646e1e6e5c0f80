use prost::Message;

use crate::harness::{Home, assert_has, fire};

#[allow(missing_docs, dead_code, clippy::all)]
mod eth {
    tonic::include_proto!("sf.ethereum.r#type.v2");
}

#[test]
fn the_simulated_chain_is_seeded_labelled_and_has_forks_and_lagging_finality() {
    let home = Home::new();
    let output = home.run("simulate --seed 4 --blocks 100");
    assert!(output == home.run("simulate --seed 4 --blocks 100"));
    assert!(output != home.run("simulate --seed 5 --blocks 100"));

    home.write("in", &output);
    home.run("backfill in");
    let chain = home.status();
    assert_eq!((&chain["head"]["number"], &chain["finalized"]["number"]), (&99.into(), &80.into()));
    assert!(chain["reorgs"].as_u64().unwrap() > 3);
    assert_has(home.run("status"), &["default (simulated, sf.ethereum.type.v2.Block)"]);
}

#[test]
fn simulated_payloads_agree_with_their_lines_and_hold_transfers_and_swaps() {
    for line in Home::new().run("simulate --blocks 30").lines().skip(2) {
        let fields: Vec<_> = line.split(' ').collect();
        let payload = base64_simd::STANDARD.decode_to_vec(fields[8]).unwrap();
        let block = eth::Block::decode(&payload[..]).unwrap();
        let header = block.header.unwrap();
        assert_eq!(block.number.to_string(), fields[2]);
        assert_eq!([block.hash, header.parent_hash].map(const_hex::encode), [fields[3], fields[5]]);
        assert_eq!(header.extra_data, "simulated by blocklog");

        let logs =
            block.transaction_traces.iter().flat_map(|tx| &tx.receipt.as_ref().unwrap().logs);
        let topics: Vec<_> = logs.map(|log| const_hex::encode(&log.topics[0][..4])).collect();
        // ERC-20 Transfer, Uniswap V2 Sync and Swap, and Uniswap V3 Swap.
        assert_has(topics.join(" "), &["ddf252ad", "1c411e9a", "d78ad95f", "c42079f9"]);
    }
}

#[tokio::test]
async fn the_demo_goes_on_where_it_stopped_and_never_mixes_with_real_blocks() {
    let home = Home::new();
    let node = home.serve("--demo");
    assert_has(&node.banner, &["simulated"]);
    node.wait_for("/finalized/number", 48).await;
    node.kill();

    let head = home.status()["head"]["number"].as_u64().unwrap();
    let mut node = home.serve("--demo");
    let chain = node.wait_for("/head/number", head + 1).await;
    assert_eq!((&chain["first"]["number"], &chain["waiting_blocks"]), (&0.into(), &0.into()));
    assert!(node.terminate().await.success());

    home.write("real", "FIRE INIT 3.0 geth 1.16.0\n".to_owned() + &fire::main(1..=1, 0));
    assert_has(home.fail("backfill real"), &["holds simulated blocks"]);
    home.run("backfill --data-dir other real");
    assert_has(home.serve("--demo --data-dir other").failure().await, &["holds real blocks"]);
}
