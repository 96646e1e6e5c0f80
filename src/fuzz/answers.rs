//! Targets for what a JSON-RPC node or an era file holds.

use bytes::Bytes;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::texts;
use crate::{
    json::{Document, Json},
    kinds::evm::{
        consensus::{RawBlock, decode},
        proof, render,
        rows::uncompressed,
        rpc::{Block, Receipt, calls},
    },
};

fn is_same(own: Json, other: &Value) -> bool {
    match other {
        Value::Array(all) => {
            own.items().count() == all.len() && own.items().zip(all).all(|(a, b)| is_same(a, b))
        }
        Value::Object(all) => all.iter().all(|(name, value)| {
            let named = own.members().filter(|(it, _)| it.to_text().as_ref() == Some(name));
            named.last().is_some_and(|(_, own)| is_same(own, value))
        }),
        _ => serde_json::from_str(own.raw()).is_ok_and(|own: Value| own == *other),
    }
}

/// The index must agree with `serde_json`, and any answer must convert to a block that has rows.
pub fn answer(data: &[u8]) {
    let parsed = Document::parse(data);
    if let Ok(value) = serde_json::from_slice(data) {
        assert!(is_same(parsed.as_ref().expect("it is valid").json(), &value));
    }
    let Ok(document) = parsed else { return };
    let given = document.json();
    serde_json::from_slice::<IgnoredAny>(&given.compact()).expect("it is written as valid JSON");

    let Ok(block) = Block::parse(given) else { return };
    let mut block = block.join(Receipt::parse(given.get("receipts")), Vec::new(), 1);
    let _ = calls::add_to_block(&mut block.transaction_traces, given.get("traces"));
    proof::prove(&block, Some(1));
    let payload = Bytes::from(prost::Message::encode_to_vec(&block));
    uncompressed(payload.clone());
    rendered(payload);
}

/// Whatever is written for a payload must be valid JSON.
pub fn rendered(payload: Bytes) {
    let Ok(block) = render::Block::decode(payload, Some(1)) else { return };
    let mut texts = [const { Vec::new() }; 4];
    block.write(&mut texts[0], true);
    block.write_receipts(&mut texts[1]);
    let config = render::TracerConfig { with_log: true, only_top_call: false };
    if block.write_call_trees(&mut texts[2], config).is_err() {
        texts[2] = b"null".to_vec();
    }
    let traces = block.traces().unwrap_or_default();
    render::object::list(&mut texts[3], &traces, |out, trace| block.write_trace(out, trace));
    for text in texts {
        serde_json::from_slice::<IgnoredAny>(&text).expect("it is written as valid JSON");
    }
    let _ = (block.raw_block(), block.raw_receipts());
}

pub fn answer_seeds() -> Vec<Vec<u8>> {
    texts(&[
        r#" [1.5e3, -0, "a\"\\\u00e9", {"a": [true, null], "a": {}}] "#,
        r#"{"number":"0x1","parentHash":"0x01","hash":"0x02","uncles":["0x03"],"new":[1],
            "withdrawals":[{"index":"0x1","address":"0x04"}],
            "transactions":[{"hash":"0x05","type":"0x4","from":"0x06","to":null,"v":"0x1","r":"0x7",
                "accessList":[{"address":"0x08","storageKeys":["0x09"]}],
                "authorizationList":[{"chainId":"0x1","address":"0x0a","nonce":"0x0","yParity":"0x0",
                    "r":"0x1","s":"0x1"}]}],
            "receipts":[{"transactionHash":"0x05","status":"0x1","gasUsed":"0x1",
                "logs":[{"address":"0x0b","topics":["0x0c"],"data":"0x","logIndex":"0x5"}]}],
            "traces":[{"result":{"type":"CREATE","from":"0x06","calls":[{"type":"SELFDESTRUCT"}]}}]}"#,
    ])
}

/// The input is the length of a body, the body, and then its slim receipts.
pub fn rlp(data: &[u8]) {
    let header = decode::header(&Bytes::copy_from_slice(data)).unwrap_or_default();
    let Some((len, rest)) = data.split_first() else { return };
    let Some(parts) = rest.split_at_checked((*len).into()) else { return };
    let [body, receipts] = <[_; 2]>::from(parts).map(Bytes::copy_from_slice);
    for raw in [true, false].into_iter().flat_map(|slim| RawBlock::split(&body, &receipts, slim)) {
        let _ = raw.check(&header);
        if let Ok(block) = raw.decode(header.clone(), 0, raw.chain_id()) {
            proof::prove(&block, None);
        }
    }
}

pub fn rlp_seeds() -> Vec<Vec<u8>> {
    let seed = "0e cdca c9 0101018001 80 25 0101 c0c0 c5 c4 800101c0".replace(' ', "");
    vec![const_hex::decode(seed).expect("it is hex")]
}
