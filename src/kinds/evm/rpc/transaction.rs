//! Reads a transaction that a block lists.

use bytes::Bytes;

use super::json::{self, ADDRESS, ANY, Arena, Json, Reader, WORD};
use crate::kinds::evm::{
    base,
    consensus::{encode::parity, layout},
    extras::{self, name},
    pb,
};

/// The fields that [`Listed::read`] understands. One of them is an extra field only if its value is
/// odd, or differs from the derived one.
#[rustfmt::skip]
pub const KNOWN: [&str; 21] = [
    "hash", "transactionIndex", "type", "chainId", "from", "to", "nonce", "gas", "gasPrice", "value",
    "input", "v", "yParity", "r", "s", "maxFeePerGas", "maxPriorityFeePerGas", "maxFeePerBlobGas",
    "blobVersionedHashes", "accessList", "authorizationList",
];

/// A transaction that has yet to be joined with its receipt. It is large, so it is moved in a box.
#[derive(Default)]
pub struct Listed {
    pub trace: pb::TransactionTrace,
    pub index: Option<u32>,
    pub r#type: Option<u32>,
    /// Whether it has a `to` field, be that `null`. A transaction of several calls has none.
    pub has_to: bool,
    chain_id: Option<u64>,
    y_parity: Option<u64>,
}

impl Listed {
    pub fn read(arena: &mut Arena, given: Json) -> Box<Self> {
        let mut listed = Box::<Self>::default();
        let trace = &mut listed.trace;
        // A node may list only the hash, although it was asked for more.
        trace.hash = arena.hex(given).filter(|hash| hash.len() <= WORD).unwrap_or_default();
        let mut v = None;
        let mut reader = Reader::new(arena);
        for field in json::fields(given) {
            match field.name {
                "blockHash" | "blockNumber" | "blockTimestamp" => {}
                "hash" => trace.hash = reader.data(field, WORD),
                "transactionIndex" => listed.index = reader.small(field),
                "type" => listed.r#type = reader.small(field),
                "chainId" => listed.chain_id = reader.with(field, |_, it| json::number(it)),
                "from" => trace.from = reader.data(field, ADDRESS),
                "to" => {
                    trace.to = reader.data(field, ADDRESS);
                    listed.has_to = true;
                }
                "nonce" => trace.nonce = reader.number(field).unwrap_or_default(),
                "gas" => trace.gas_limit = reader.number(field).unwrap_or_default(),
                "gasPrice" => trace.gas_price = reader.big(field),
                "value" => trace.value = reader.big(field),
                "input" => trace.input = reader.data(field, ANY),
                "v" => v = reader.bytes(field, WORD),
                "yParity" => listed.y_parity = reader.number(field),
                "r" => trace.r = reader.bytes(field, WORD).map(base::word).unwrap_or_default(),
                "s" => trace.s = reader.bytes(field, WORD).map(base::word).unwrap_or_default(),
                "maxFeePerGas" => trace.max_fee_per_gas = reader.big(field),
                "maxPriorityFeePerGas" => trace.max_priority_fee_per_gas = reader.big(field),
                "maxFeePerBlobGas" => trace.blob_gas_fee_cap = reader.big(field),
                "blobVersionedHashes" => {
                    let hashes = reader.with(field, |arena, list| arena.each_hex(list, WORD));
                    trace.blob_hashes = hashes.unwrap_or_default();
                }
                "accessList" => {
                    let tuples = reader.with(field, |arena, list| each(arena, list, access));
                    trace.access_list = tuples.unwrap_or_default();
                }
                "authorizationList" => {
                    let usual = reader.with(field, |arena, list| each(arena, list, authorization));
                    let nested = || each(reader.arena, field.value, nested_authorization);
                    trace.set_code_authorizations = usual.or_else(nested).unwrap_or_default();
                }
                _ => reader.keep(field),
            }
        }
        let from_parity = || listed.y_parity.map(|it| Bytes::from(it.to_be_bytes().to_vec()));
        trace.v = base::significant(v.or_else(from_parity).unwrap_or_default());
        trace.extras = reader.extras;
        if listed.r#type.is_some_and(|r#type| !layout::SIGNED.contains(&r#type)) {
            keep_shape(&mut trace.extras, given);
        }
        listed
    }

    /// Sets the transaction's type, and keeps its chain id and parity unless they follow from the
    /// other fields and the chain.
    pub fn set_type(&mut self, r#type: u32, chain_id: u64) {
        let trace = &mut self.trace;
        trace.r#type = r#type;
        let (own_chain_id, own_parity) = match r#type {
            layout::LEGACY => (layout::chain_id_in(&trace.v), None),
            _ if layout::SIGNED.contains(&r#type) => {
                (Some(chain_id), parity(&trace.v, Some(chain_id)))
            }
            _ => (None, None),
        };
        for (name, given, own) in [
            (name::CHAIN_ID, self.chain_id, own_chain_id),
            (name::Y_PARITY, self.y_parity, own_parity),
        ] {
            if let Some(given) = given.filter(|given| Some(*given) != own) {
                extras::put_number(&mut trace.extras, name, given);
            }
        }
    }
}

/// Records which of the usual fields a transaction has, for a type that does not settle that.
fn keep_shape(extras: &mut Vec<pb::Extra>, given: Json) {
    for name in [name::TO, "nonce", name::GAS_PRICE, "value", "input", "v", "r", "s"] {
        if json::fields(given).all(|field| field.name != name) {
            extras::put_absent(extras, name);
        }
    }
    if json::items(given.get("accessList")).is_some_and(|mut all| all.next().is_none()) {
        extras::put(extras, "accessList", "[]");
    }
}

fn each<T>(
    arena: &mut Arena,
    list: Json,
    read: fn(&mut Arena, Json) -> Option<T>,
) -> Option<Vec<T>> {
    json::items(list)?.map(|item| read(arena, item)).collect()
}

fn access(arena: &mut Arena, given: Json) -> Option<pb::AccessTuple> {
    let address = arena.hex(given.get("address")).filter(|it| it.len() <= ADDRESS)?;
    // Frontier-based nodes write the name in snake case.
    let keys = ["storageKeys", "storage_keys"].map(|name| given.get(name));
    let storage_keys = match keys.into_iter().find(|keys| !keys.is_null()) {
        Some(keys) => arena.each_hex(keys, WORD)?,
        None => Vec::new(),
    };
    Some(pb::AccessTuple { address, storage_keys })
}

fn authorization(arena: &mut Arena, given: Json) -> Option<pb::SetCodeAuthorization> {
    let parity = json::number(given.get("yParity")).or_else(|| json::number(given.get("v")))?;
    signed_authorization(arena, given, given.get("chainId"), parity, given)
}

/// Reads an authorization as Frontier-based nodes write it, with its signature in an object.
fn nested_authorization(arena: &mut Arena, given: Json) -> Option<pb::SetCodeAuthorization> {
    let signature = given.get("signature");
    let parity = signature.get("odd_y_parity").as_bool()?.into();
    signed_authorization(arena, given, given.get("chain_id"), parity, signature)
}

fn signed_authorization(
    arena: &mut Arena,
    given: Json,
    chain_id: Json,
    parity: u64,
    signature: Json,
) -> Option<pb::SetCodeAuthorization> {
    Some(pb::SetCodeAuthorization {
        chain_id: base::significant(arena.hex(chain_id)?),
        address: arena.hex(given.get("address"))?,
        nonce: json::number(given.get("nonce"))?,
        v: parity.try_into().ok()?,
        r: base::word(arena.hex(signature.get("r"))?),
        s: base::word(arena.hex(signature.get("s"))?),
        ..Default::default()
    })
}
