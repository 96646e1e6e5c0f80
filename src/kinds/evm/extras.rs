//! Reads the fields that a JSON-RPC node gave and that Firehose's messages have no place for.
//!
//! They travel inside the payload, so they are stored, archived, replicated and exported with it.

use bytes::Bytes;

use super::pb::Extra;

/// The names of the extra fields that replace a value which would otherwise be derived.
pub mod name {
    pub const BLOCK_NUMBER: &str = "blockNumber";
    pub const CHAIN_ID: &str = "chainId";
    pub const CONTRACT_ADDRESS: &str = "contractAddress";
    pub const CUMULATIVE_GAS_USED: &str = "cumulativeGasUsed";
    pub const EFFECTIVE_GAS_PRICE: &str = "effectiveGasPrice";
    pub const FROM: &str = "from";
    pub const GAS_PRICE: &str = "gasPrice";
    pub const LOG_INDEX: &str = "logIndex";
    pub const TO: &str = "to";
    pub const TRANSACTION_INDEX: &str = "transactionIndex";
    pub const TYPE: &str = "type";
    pub const UNCLES: &str = "uncles";
    pub const Y_PARITY: &str = "yParity";
}

pub trait Extras {
    /// Returns a field's JSON text.
    fn json(&self, name: &str) -> Option<&[u8]>;

    fn has(&self, name: &str) -> bool {
        self.json(name).is_some()
    }

    /// Returns a field's bytes, or `None` if it is absent or is not hex.
    fn bytes(&self, name: &str) -> Option<Vec<u8>> {
        let digits = self.json(name)?.strip_prefix(b"\"0x")?.strip_suffix(b"\"")?;
        const_hex::decode([&b"0"[..digits.len() % 2], digits].concat()).ok()
    }

    /// Returns a field's value, or `None` if it is absent or is no quantity that fits the type.
    fn number<T: TryFrom<u64>>(&self, name: &str) -> Option<T> {
        let bytes = super::limbs::pad(&self.bytes(name)?).ok()?;
        u64::from_be_bytes(bytes).try_into().ok()
    }
}

impl Extras for [Extra] {
    fn json(&self, name: &str) -> Option<&[u8]> {
        self.iter().find(|extra| extra.name == name.as_bytes()).map(|extra| &extra.json[..])
    }
}

/// Adds or replaces a field, and keeps the list sorted, so that the order in which a node writes
/// its fields does not change the payload.
pub fn put(extras: &mut Vec<Extra>, name: &str, json: impl Into<Bytes>) {
    let extra = Extra { name: Bytes::copy_from_slice(name.as_bytes()), json: json.into() };
    match extras.binary_search_by(|other| other.name.cmp(&extra.name)) {
        Ok(at) => extras[at] = extra,
        Err(at) => extras.insert(at, extra),
    }
}

/// Records that the node left a field out, so that no value is made up for it.
pub fn put_absent(extras: &mut Vec<Extra>, name: &str) {
    put(extras, name, Bytes::new());
}

pub fn put_number(extras: &mut Vec<Extra>, name: &str, number: u64) {
    put(extras, name, format!("\"{number:#x}\""));
}

/// Adds a quantity that is given as big-endian bytes.
pub fn put_wide(extras: &mut Vec<Extra>, name: &str, bytes: &[u8]) {
    let digits = const_hex::encode(bytes);
    put(extras, name, format!("\"0x{:0>1}\"", digits.trim_start_matches('0')));
}

/// Adds an address, which is `null` if it is empty.
pub fn put_address(extras: &mut Vec<Extra>, name: &str, address: &[u8]) {
    match address {
        [] => put(extras, name, "null"),
        _ => put_bytes(extras, name, address),
    }
}

pub fn put_bytes(extras: &mut Vec<Extra>, name: &str, bytes: &[u8]) {
    put(extras, name, format!("\"{}\"", const_hex::encode_prefixed(bytes)));
}
