//! Call trees from a real node's `callTracer`.

use serde_json::{Value, json};

use super::anvil::{LOGGER, start};
use crate::{
    filters::client::{self, firehose_all, payload},
    harness::{
        Anvil, Home, assert_has,
        evm::{
            firehose::Request,
            only_logs, transform,
            v2::{self, trace::Action},
        },
        relay,
        rpc::hex,
    },
};

const CALLER: &str = "0x00000000000000000000000000000000000000c1";
const REVERTER: &str = "0x00000000000000000000000000000000000000c2";
const DESTROYER: &str = "0x00000000000000000000000000000000000000c3";

/// Mines a block whose one transaction makes calls of several kinds, and then a plain one.
async fn mine() -> Option<Anvil> {
    let anvil = start("").await?;
    let call = |callee: &str, opcode| format!("5f5f5f5f5f60{}5a{opcode}50", &callee[40..]);
    let create2 = "5f5f5f5ff550";
    let code =
        [call(LOGGER, "f1"), call(REVERTER, "fa"), create2.to_owned(), call(DESTROYER, "f1")]
            .concat();
    for (address, code) in [(CALLER, &code[..]), (REVERTER, "5f5ffd"), (DESTROYER, "60aaff")] {
        anvil.call("anvil_setCode", json!([address, format!("0x{code}")])).await;
    }
    anvil.call("anvil_mine", json!([1])).await;
    for to in [CALLER, Anvil::ACCOUNT] {
        anvil
            .call(
                "eth_sendTransactionSync",
                json!([{"from": Anvil::ACCOUNT, "to": to, "gas": "0x100000"}]),
            )
            .await;
    }
    Some(anvil)
}

/// Describes a trace as Parity's `trace_block` does.
fn shape(trace: &v2::Trace) -> Value {
    let kind = match trace.action.as_ref().unwrap() {
        Action::Call(call) if call.r#type() == v2::CallType::StaticCall => "staticcall",
        Action::Call(_) => "call",
        Action::Create(create) if create.creation_method() == v2::CreationMethod::Create2 => {
            "create2"
        }
        Action::Create(_) => "create",
        Action::SelfDestruct(_) => "suicide",
        Action::Reward(_) => "reward",
    };
    json!([kind, trace.trace_address, trace.subtraces, trace.error])
}

#[tokio::test(flavor = "multi_thread")]
async fn trace_and_call_filters_work_with_the_trees_of_blocks_or_of_single_transactions() {
    let Some(anvil) = mine().await else { return };
    let parity = anvil.call("trace_block", json!(["0x3"])).await;
    let expected = Vec::from_iter(parity.as_array().unwrap().iter().map(|it| {
        let kinds = [&it["action"]["callType"], &it["action"]["creationMethod"], &it["type"]];
        json!([
            kinds.into_iter().find(|kind| kind.is_string()),
            it["traceAddress"],
            it["subtraces"],
            it["error"]
        ])
    }));
    assert_eq!(expected.len(), 6);

    let only_single = relay::start(&anvil.url, async |mut call, node| {
        if call["method"].as_str().is_some_and(|it| it.starts_with("debug_traceBlock")) {
            call["method"] = json!("debug_unknown");
        }
        node.send(&call).await
    });
    for url in [anvil.url.clone(), only_single.await] {
        let home = Home::new();
        let node = home.serve(&format!("--rpc {url} --rpc-traces"));
        node.wait_for("/head/number", 4).await;
        let traced =
            v2::TransactionFilter { include_transaction_trace: Some(true), ..Default::default() };
        let filter = v2::Filter { transactions: vec![traced], ..only_logs(Vec::new()) };
        let blocks = client::dna_blocks(&node, &filter).await;
        assert_eq!(Vec::from_iter(blocks[0].traces[0].traces.iter().map(shape)), expected);

        let addresses = vec![const_hex::decode(REVERTER).unwrap().into()];
        let call_filters = vec![transform::CallToFilter { addresses, signatures: Vec::new() }];
        let transforms = vec![client::any(
            "CombinedFilter",
            transform::CombinedFilter { call_filters, ..Default::default() },
        )];
        let responses =
            firehose_all(&node, Request { stop_block_num: 4, transforms, ..Default::default() })
                .await;
        let kept = responses
            .unwrap()
            .iter()
            .flat_map(|it| payload(it).transaction_traces)
            .map(|it| hex(it.to))
            .collect::<Vec<_>>();
        assert_eq!(kept, [CALLER]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_no_tracer_is_named_and_no_block_is_stored_without_its_calls() {
    let Some(anvil) = mine().await else { return };
    let url = relay::start(&anvil.url, async |mut call, node| {
        if call["method"].as_str().is_some_and(|it| it.starts_with("debug_")) {
            call["method"] = json!("debug_unknown");
        }
        node.send(&call).await
    })
    .await;
    let home = Home::new();
    let node = home.serve(&format!("--rpc {url} --rpc-traces"));
    let status = node.wait_for("/source/state", "restarting").await;
    assert_has(
        status["source"]["error"].as_str().unwrap(),
        &["--rpc-traces needs", "--allow-unproven traces"],
    );
    assert_eq!(status["head"]["number"], 2);
}
