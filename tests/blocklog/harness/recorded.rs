//! Real blocks as a JSON-RPC node gives them, and their consensus encoding.
//!
//! The encoding is written from the JSON and shares no code with the product's.

use std::path::Path;

use alloy_primitives::keccak256;
use serde_json::{Value, json};

use super::data;

/// A block with its receipts and uncles.
#[derive(Clone, serde::Deserialize)]
pub struct Entry {
    pub block: Value,
    pub receipts: Value,
    #[serde(default)]
    pub uncles: Vec<Value>,
}

#[rustfmt::skip]
const HEADER_FIELDS: [&str; 21] = [
    "parentHash", "sha3Uncles", "miner", "stateRoot", "transactionsRoot", "receiptsRoot", "logsBloom",
    "#difficulty", "#number", "#gasLimit", "#gasUsed", "#timestamp", "extraData", "mixHash", "nonce",
    "#baseFeePerGas", "withdrawalsRoot", "#blobGasUsed", "#excessBlobGas", "parentBeaconBlockRoot",
    "requestsHash",
];

/// Reads a file that may be compressed.
pub fn read(path: &Path) -> Vec<u8> {
    let bytes = std::fs::read(path).unwrap();
    if path.extension().is_some_and(|it| it == "zst") {
        zstd::decode_all(&bytes[..]).unwrap()
    } else {
        bytes
    }
}

/// Blocks `first` to 54 of the execution-apis test chain, which goes through every fork up to
/// Prague. Its block 2 has 21 MB of logs.
pub fn test_chain(first: usize) -> Option<Vec<Entry>> {
    let text = read(&data::real("execution-apis/chain.jsonl.zst")?);
    let lines = text.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).skip(first);
    Some(lines.map(|line| serde_json::from_slice(line).unwrap()).collect())
}

pub const TEST_CHAIN_ID: u64 = 0xc72dd9d5e883e;

/// Mainnet's blocks 19433902 and 19433903.
pub fn mainnet() -> Option<[Entry; 2]> {
    let folder = data::real("evm-rpc")?;
    let part = |number: u64, kind: &str| {
        serde_json::from_slice(&read(&folder.join(format!("ethereum-{number}.{kind}.json"))))
            .unwrap()
    };
    let entry =
        |at| Entry { block: part(at, "block"), receipts: part(at, "receipts"), uncles: Vec::new() };
    Some([19433902, 19433903].map(entry))
}

pub fn bytes(value: &Value) -> Vec<u8> {
    let digits = value.as_str().map_or("", |text| &text[2..]);
    const_hex::decode(format!("{}{digits}", "0".repeat(digits.len() % 2))).unwrap()
}

pub fn string(bytes: &[u8]) -> Vec<u8> {
    alloy_rlp::encode(bytes)
}

pub fn list(items: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let payload = items.into_iter().collect::<Vec<_>>().concat();
    let mut out = Vec::new();
    alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut out);
    [out, payload].concat()
}

fn each(values: &Value, encode: impl Fn(&Value) -> Vec<u8>) -> Vec<u8> {
    list(values.as_array().unwrap().iter().map(encode))
}

/// Encodes an object's field. A name that starts with `#` is that of a quantity.
fn field(object: &Value, name: &str) -> Vec<u8> {
    let value = &object[name.trim_start_matches('#')];
    let strings = |values: &Value| each(values, |it| string(&bytes(it)));
    match name {
        "accessList" => each(value, |it| list([field(it, "address"), strings(&it["storageKeys"])])),
        "authorizationList" => {
            each(value, |it| fields(it, "#chainId address #nonce #yParity #r #s"))
        }
        "blobVersionedHashes" | "topics" => strings(value),
        "logs" => each(value, |log| fields(log, "address topics data")),
        _ => {
            let bytes = bytes(value);
            let is_padding = |byte: &&u8| **byte == 0 && name.starts_with('#');
            string(&bytes[bytes.iter().take_while(is_padding).count()..])
        }
    }
}

fn fields(object: &Value, names: &str) -> Vec<u8> {
    list(names.split(' ').map(|name| field(object, name)))
}

/// Encodes each field of a header.
pub fn header_fields(block: &Value) -> Vec<Vec<u8>> {
    let names = HEADER_FIELDS.iter().filter(|name| !block[name.trim_start_matches('#')].is_null());
    names.map(|name| field(block, name)).collect()
}

pub fn transaction(given: &Value) -> Vec<u8> {
    let r#type = bytes(&given["type"])[0];
    let priced =
        "#chainId #nonce #maxPriorityFeePerGas #maxFeePerGas #gas to #value input accessList";
    let names = match r#type {
        0 => return fields(given, "#nonce #gasPrice #gas to #value input #v #r #s"),
        1 => "#chainId #nonce #gasPrice #gas to #value input accessList".to_owned(),
        2 => priced.to_owned(),
        3 => format!("{priced} #maxFeePerBlobGas blobVersionedHashes"),
        _ => format!("{priced} authorizationList"),
    };
    [vec![r#type], fields(given, &format!("{names} #v #r #s"))].concat()
}

impl Entry {
    pub fn number(&self) -> u64 {
        u64::from_str_radix(&self.block["number"].as_str().unwrap()[2..], 16).unwrap()
    }

    pub fn header(&self) -> Vec<u8> {
        list(header_fields(&self.block))
    }

    pub fn body(&self) -> Vec<u8> {
        let wrapped = |given: &Value| match transaction(given) {
            legacy if legacy[0] >= 0xc0 => legacy,
            typed => string(&typed),
        };
        let uncles = list(self.uncles.iter().map(|uncle| list(header_fields(uncle))));
        let withdrawals = self
            .block
            .get("withdrawals")
            .map(|all| each(all, |it| fields(it, "#index #validatorIndex address #amount")));
        list([each(&self.block["transactions"], wrapped), uncles].into_iter().chain(withdrawals))
    }

    pub fn slim_receipts(&self) -> Vec<u8> {
        each(&self.receipts, |receipt| {
            let outcome = if receipt["root"].is_null() { "#status" } else { "root" };
            fields(receipt, &format!("#type {outcome} #cumulativeGasUsed logs"))
        })
    }

    /// Gives the block the hash of its header, after that has been changed.
    pub fn rehash(&mut self) {
        self.set_hash(keccak256(self.header()).as_slice());
    }

    pub fn set_hash(&mut self, hash: &[u8]) {
        self.block["hash"] = json!(const_hex::encode_prefixed(hash));
        for receipt in self.receipts.as_array_mut().unwrap() {
            receipt["blockHash"] = self.block["hash"].clone();
        }
    }
}

/// Changes each block, and then links and hashes them all anew.
pub fn relink(entries: &mut [Entry], mut change: impl FnMut(&mut Entry)) {
    let mut parent = entries[0].block["parentHash"].clone();
    for entry in entries {
        entry.block["parentHash"] = parent;
        change(entry);
        entry.rehash();
        parent = entry.block["hash"].clone();
    }
}
