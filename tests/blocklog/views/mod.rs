//! Protocol state, scope, triage and events.

mod families;
mod live;
mod mainnet;
mod readable;
pub mod replay;
mod rules;
pub mod socket;

use alloy_primitives::{Address, U256, keccak256};
use bytes::Bytes;
use serde_json::{Value, json};

use crate::harness::{
    Node,
    evm::{self, eth},
    schema::check_response,
};

pub fn account(id: u64) -> String {
    Address::from_slice(&evm::address(id)).to_string()
}

fn topic(id: u64) -> U256 {
    U256::from_be_slice(&evm::address(id))
}

pub fn event(emitter: u64, signature: &str, indexed: &[U256], words: &[u128]) -> eth::Log {
    let indexed = indexed.iter().map(|word| Bytes::from(word.to_be_bytes_vec()));
    eth::Log {
        address: evm::address(emitter),
        topics: [Bytes::from(keccak256(signature).to_vec())].into_iter().chain(indexed).collect(),
        data: words.iter().flat_map(|word| U256::from(*word).to_be_bytes_vec()).collect(),
        ..Default::default()
    }
}

pub fn sync(pair: u64, reserves: [u128; 2]) -> eth::Log {
    event(pair, "Sync(uint112,uint112)", &[], &reserves)
}

#[track_caller]
fn assert_fields(found: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&found[name], value, "{name} in {found}");
    }
}

/// Every page of a list.
async fn all_pages(node: &Node, route: &str, path: &str) -> Vec<Value> {
    let mut next = Some(format!("/chain/v1/default{path}"));
    let mut entries = Vec::new();
    while let Some(path) = next {
        let response = node.get(&path).await;
        let link = response.headers().get("link").map(|link| link.to_str().unwrap());
        next = link.map(|link| link[1..link.find('>').unwrap()].to_owned());
        let page = response.json().await.unwrap();
        check_response(route, &page);
        entries.extend(serde_json::from_value::<Vec<Value>>(page).unwrap());
    }
    entries
}

/// All that the snapshot routes say.
pub async fn everything(node: &Node) -> Value {
    let mut protocols = all_pages(node, "/{chain}/protocols", "/protocols?limit=4").await;
    for protocol in &mut protocols {
        let path = format!("/protocol/{}", protocol["address"].as_str().unwrap());
        protocol["state"] = node.json(&format!("/chain/v1/default{path}")).await;
        let history = format!("{path}/history?limit=9");
        protocol["history"] =
            all_pages(node, "/{chain}/protocol/{address}/history", &history).await.into();
    }
    json!({
        "protocols": protocols,
        "events": all_pages(node, "/{chain}/events", "/events?limit=50").await,
        "scope": node.json("/chain/v1/default/scope?limit=1000").await,
        "blocks": node.json("/chain/v1/default/blocks/recent?n=1000").await,
    })
}
