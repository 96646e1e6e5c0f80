//! Reads a call's parameters. They are as strict as geth's, and so are the errors.

use std::ops::Range;

use alloy_primitives::{B256, FixedBytes};
use serde_json::Value;

use super::error::RpcError;
use crate::json::Json;

/// The most JSON values in a call's parameters. Each takes many times its text's size in memory.
const MAX_VALUES: usize = 50_000;

#[derive(Clone)]
pub struct Params(pub Vec<Value>);

/// How a call names a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlockId {
    Number(u64),
    Earliest,
    /// Also `safe`, of which blocklog knows nothing.
    Finalized,
    Latest,
    Pending,
    Hash {
        hash: B256,
        must_be_canonical: bool,
    },
}

/// Converts a value, or says what is wrong with it.
pub type Reader<T> = fn(&Value) -> Result<T, String>;

impl Params {
    pub fn parse(given: Json) -> Result<Self, RpcError> {
        match given.raw() {
            "null" => Ok(Self(Vec::new())),
            _ if !given.is_array() => Err(RpcError::invalid_params("non-array args")),
            text if text.bytes().filter(|it| b",[{".contains(it)).count() > MAX_VALUES => Err(
                RpcError::invalid_params(format!("the parameters have over {MAX_VALUES} values")),
            ),
            text => serde_json::from_str(text).map(Self).map_err(RpcError::invalid_params),
        }
    }

    /// Returns them with this range in their first, which is a filter.
    pub fn with_ends(&self, numbers: &Range<u64>) -> Self {
        let mut params = self.clone();
        if let Some(filter) = params.0.first_mut().and_then(Value::as_object_mut) {
            for (name, number) in [("fromBlock", numbers.start), ("toBlock", numbers.end - 1)] {
                filter.insert(name.to_owned(), format!("{number:#x}").into());
            }
        }
        params
    }

    /// Reads a parameter that may be absent or `null`.
    pub fn optional<T>(&self, place: usize, read: Reader<T>) -> Result<Option<T>, RpcError> {
        let given = self.0.get(place).filter(|value| !value.is_null());
        let invalid =
            |cause| RpcError::invalid_params(format!("invalid argument {place}: {cause}"));
        given.map(read).transpose().map_err(invalid)
    }

    pub fn get<T>(&self, place: usize, read: Reader<T>) -> Result<T, RpcError> {
        let missing =
            || RpcError::invalid_params(format!("missing value for required argument {place}"));
        self.optional(place, read)?.ok_or_else(missing)
    }
}

pub fn text(value: &Value) -> Result<&str, String> {
    value.as_str().ok_or_else(|| "expected a string".to_owned())
}

fn digits(value: &Value) -> Result<&str, String> {
    let text = text(value)?;
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let digits = digits.ok_or("hex string without 0x prefix")?;
    let is_hex = digits.bytes().all(|it| it.is_ascii_hexdigit());
    Some(digits).filter(|_| is_hex).ok_or_else(|| "invalid hex string".to_owned())
}

pub fn flag(value: &Value) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| "expected true or false".to_owned())
}

pub fn bytes(value: &Value) -> Result<Vec<u8>, String> {
    const_hex::decode(digits(value)?).map_err(|_| "hex string of odd length".to_owned())
}

pub fn fixed<const N: usize>(value: &Value) -> Result<FixedBytes<N>, String> {
    let digits = digits(value)?;
    let wrong = |_| format!("hex string has length {}, want {}", digits.len(), 2 * N);
    const_hex::decode_to_array(digits).map(FixedBytes).map_err(wrong)
}

pub fn hash(value: &Value) -> Result<B256, String> {
    fixed(value)
}

/// Reads a quantity. Unlike geth, it also takes leading zeros and a plain number, as other nodes do.
pub fn quantity(value: &Value) -> Result<u64, String> {
    value.as_u64().map(Ok).unwrap_or_else(|| match digits(value)? {
        "" => Err(r#"hex string "0x""#.to_owned()),
        digits => (u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() <= 64))
            .ok_or_else(|| "hex number > 64 bits".to_owned()),
    })
}

/// Reads a block's number or a tag.
pub fn number(value: &Value) -> Result<BlockId, String> {
    Ok(match value.as_str() {
        Some("earliest") => BlockId::Earliest,
        Some("finalized" | "safe") => BlockId::Finalized,
        Some("latest") => BlockId::Latest,
        Some("pending") => BlockId::Pending,
        _ => BlockId::Number(quantity(value)?),
    })
}

pub fn block_hash(value: &Value) -> Result<BlockId, String> {
    Ok(BlockId::Hash { hash: hash(value)?, must_be_canonical: false })
}

/// Reads a number, a tag, a hash, or the object of EIP-1898.
pub fn block(value: &Value) -> Result<BlockId, String> {
    match (value.get("blockHash"), value.get("blockNumber")) {
        (Some(_), Some(_)) => Err("cannot specify both BlockHash and BlockNumber".to_owned()),
        (Some(given), None) => Ok(BlockId::Hash {
            hash: hash(given)?,
            must_be_canonical: value["requireCanonical"] == true,
        }),
        (None, Some(given)) => number(given),
        _ if value.as_str().is_some_and(|text| text.len() == 66) => block_hash(value),
        _ => number(value),
    }
}

/// Reads a field of an object, which may be absent or `null`.
pub fn field<T>(object: &Value, name: &str, read: Reader<T>) -> Result<Option<T>, String> {
    if !object.is_object() {
        return Err("expected an object".to_owned());
    }
    let given = object.get(name).filter(|value| !value.is_null());
    given.map(read).transpose().map_err(|cause| format!("{name}: {cause}"))
}

/// Reads one value or a list of them.
pub fn one_or_more<const N: usize>(value: &Value) -> Result<Vec<FixedBytes<N>>, String> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().map(fixed).collect()
}
