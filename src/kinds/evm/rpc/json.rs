//! The JSON of blocks, transactions and receipts. Chains differ in what they leave out, so only the
//! identifying fields are required, and unknown fields are ignored.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, de};

use crate::{
    block::{BlockRef, MAX_NUMBER},
    text::excerpt,
};

/// Bytes that are written in hex. An odd number of digits, as in a wide quantity, is padded on the
/// left.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Hex(pub Bytes);

/// A number that fits in 64 bits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Quantity(pub u64);

impl Hex {
    /// Returns the bytes without their leading zeros.
    pub fn significant(&self) -> Bytes {
        self.0.slice(self.0.iter().take_while(|byte| **byte == 0).count()..)
    }
}

impl fmt::Display for Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&const_hex::encode_prefixed(&self.0))
    }
}

struct HexVisitor;

impl de::Visitor<'_> for HexVisitor {
    type Value = Hex;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("hex text")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Hex, E> {
        let decoded = match text.strip_prefix("0x") {
            Some(digits) if digits.len() % 2 == 1 => const_hex::decode(format!("0{digits}")).ok(),
            Some(_) => const_hex::decode(text).ok(),
            None => None,
        };
        let wrong = || E::custom(format!("{} is not hex", excerpt(text)));
        decoded.map(|bytes| Hex(bytes.into())).ok_or_else(wrong)
    }

    /// Some nodes write a few quantities as plain numbers.
    fn visit_u64<E>(self, number: u64) -> Result<Hex, E> {
        Ok(Hex(Hex(number.to_be_bytes().to_vec().into()).significant()))
    }
}

impl<'de> Deserialize<'de> for Hex {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(HexVisitor)
    }
}

impl<'de> Deserialize<'de> for Quantity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let hex = Hex::deserialize(deserializer)?;
        let bytes = crate::kinds::evm::limbs::pad(&hex.significant());
        let wrong = |_| de::Error::custom(format!("{} is over 64 bits", excerpt(hex.to_string())));
        bytes.map(|bytes| Self(u64::from_be_bytes(bytes))).map_err(wrong)
    }
}

/// A block as JSON-RPC returns it. `T` is a whole transaction, or only its hash.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Block<T = Transaction> {
    pub number: Quantity,
    /// A pending block has none.
    pub hash: Option<Hex>,
    pub parent_hash: Hex,
    pub timestamp: Quantity,
    pub sha3_uncles: Option<Hex>,
    pub miner: Option<Hex>,
    pub state_root: Option<Hex>,
    pub transactions_root: Option<Hex>,
    pub receipts_root: Option<Hex>,
    pub logs_bloom: Option<Hex>,
    pub difficulty: Option<Hex>,
    pub total_difficulty: Option<Hex>,
    pub gas_limit: Option<Quantity>,
    pub gas_used: Option<Quantity>,
    pub extra_data: Option<Hex>,
    pub mix_hash: Option<Hex>,
    pub nonce: Option<Quantity>,
    pub base_fee_per_gas: Option<Hex>,
    pub withdrawals_root: Option<Hex>,
    pub blob_gas_used: Option<Quantity>,
    pub excess_blob_gas: Option<Quantity>,
    pub parent_beacon_block_root: Option<Hex>,
    pub requests_hash: Option<Hex>,
    pub size: Option<Quantity>,
    pub transactions: Option<Vec<T>>,
    pub uncles: Option<Vec<Hex>>,
    pub withdrawals: Option<Vec<Withdrawal>>,
}

impl<T> Block<T> {
    /// Returns the block's number and hash, with the hash written as Firehose writes it. It returns
    /// `None` if the hash is missing or either is invalid.
    pub fn id(&self) -> Option<BlockRef> {
        let hash = const_hex::encode(&self.hash.as_ref()?.0).parse().ok()?;
        Some(BlockRef { number: self.number.0, hash }).filter(|id| id.number <= MAX_NUMBER)
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Withdrawal {
    pub index: Quantity,
    pub validator_index: Quantity,
    pub address: Hex,
    pub amount: Quantity,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transaction {
    pub hash: Hex,
    pub r#type: Option<Quantity>,
    pub from: Option<Hex>,
    pub to: Option<Hex>,
    /// This is wider than 64 bits in some chains' system transactions.
    pub nonce: Option<Hex>,
    pub gas: Option<Hex>,
    pub gas_price: Option<Hex>,
    pub value: Option<Hex>,
    pub input: Option<Hex>,
    pub v: Option<Hex>,
    pub y_parity: Option<Hex>,
    pub r: Option<Hex>,
    pub s: Option<Hex>,
    pub max_fee_per_gas: Option<Hex>,
    pub max_priority_fee_per_gas: Option<Hex>,
    pub max_fee_per_blob_gas: Option<Hex>,
    pub access_list: Option<Vec<Access>>,
    pub blob_versioned_hashes: Option<Vec<Hex>>,
    pub authorization_list: Option<Vec<Authorization>>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Access {
    pub address: Hex,
    pub storage_keys: Option<Vec<Hex>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Authorization {
    pub chain_id: Hex,
    pub address: Hex,
    pub nonce: Hex,
    pub y_parity: Option<Quantity>,
    pub v: Option<Quantity>,
    pub r: Hex,
    pub s: Hex,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    pub transaction_hash: Hex,
    pub block_hash: Option<Hex>,
    pub r#type: Option<Quantity>,
    pub from: Option<Hex>,
    pub to: Option<Hex>,
    pub status: Option<Quantity>,
    pub root: Option<Hex>,
    pub gas_used: Option<Quantity>,
    pub cumulative_gas_used: Option<Quantity>,
    pub effective_gas_price: Option<Hex>,
    pub blob_gas_used: Option<Quantity>,
    pub blob_gas_price: Option<Hex>,
    pub logs_bloom: Option<Hex>,
    pub logs: Option<Vec<Log>>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Log {
    pub address: Hex,
    pub topics: Option<Vec<Hex>>,
    pub data: Option<Hex>,
    pub log_index: Option<Quantity>,
}
