//! Reads a block's own fields.

use bytes::Bytes;

use super::json::{self, ADDRESS, ANY, Arena, Json, Reader, WORD};
use crate::kinds::evm::{base, pb};

/// Reads the header of a block or an uncle. Only the number and the parent's hash are required,
/// because a pending block has no hash.
pub fn read(arena: &mut Arena, block: Json) -> Result<pb::BlockHeader, String> {
    let mut header = pb::BlockHeader {
        number: json::number(block.get("number")).ok_or("the block has no valid number")?,
        parent_hash: arena
            .hex(block.get("parentHash"))
            .ok_or("the block has no valid parentHash")?,
        hash: arena.hex(block.get("hash")).unwrap_or(Bytes::from_static(&[0; WORD])),
        timestamp: Some(base::time(0)),
        ..Default::default()
    };
    let mut reader = Reader::new(arena);
    for field in json::fields(block) {
        match field.name {
            "number" | "parentHash" | "hash" | "size" | "transactions" | "uncles"
            | "withdrawals" => {}
            "sha3Uncles" => header.uncle_hash = reader.data(field, WORD),
            "miner" => header.coinbase = reader.data(field, ADDRESS),
            "stateRoot" => header.state_root = reader.data(field, WORD),
            "transactionsRoot" => header.transactions_root = reader.data(field, WORD),
            "receiptsRoot" => header.receipt_root = reader.data(field, WORD),
            "logsBloom" => header.logs_bloom = reader.data(field, ANY),
            "difficulty" => header.difficulty = reader.big(field),
            "totalDifficulty" => header.total_difficulty = reader.big(field),
            "gasLimit" => header.gas_limit = reader.number(field).unwrap_or_default(),
            "gasUsed" => header.gas_used = reader.number(field).unwrap_or_default(),
            "timestamp" => {
                header.timestamp = Some(base::time(reader.number(field).unwrap_or_default()));
            }
            "extraData" => header.extra_data = reader.data(field, ANY),
            "mixHash" => header.mix_hash = reader.data(field, WORD),
            "nonce" => header.nonce = reader.number(field).unwrap_or_default(),
            "baseFeePerGas" => header.base_fee_per_gas = reader.big(field),
            "withdrawalsRoot" => header.withdrawals_root = reader.data(field, WORD),
            "blobGasUsed" => header.blob_gas_used = reader.number(field),
            "excessBlobGas" => header.excess_blob_gas = reader.number(field),
            "parentBeaconBlockRoot" => header.parent_beacon_root = reader.bytes(field, WORD),
            "requestsHash" => header.requests_hash = reader.bytes(field, WORD),
            "blockAccessListHash" => header.block_access_list_hash = reader.bytes(field, WORD),
            "slotNumber" => header.slot_number = reader.number(field),
            _ => reader.keep(field),
        }
    }
    header.extras = reader.extras;
    Ok(header)
}

/// The fields that [`read`] understands. One of them is an extra field only if its value is odd.
pub const KNOWN: [&str; 22] = [
    "sha3Uncles",
    "miner",
    "stateRoot",
    "transactionsRoot",
    "receiptsRoot",
    "logsBloom",
    "difficulty",
    "totalDifficulty",
    "gasLimit",
    "gasUsed",
    "timestamp",
    "extraData",
    "mixHash",
    "nonce",
    "baseFeePerGas",
    "withdrawalsRoot",
    "blobGasUsed",
    "excessBlobGas",
    "parentBeaconBlockRoot",
    "requestsHash",
    "blockAccessListHash",
    "slotNumber",
];

pub fn withdrawal(arena: &mut Arena, given: Json) -> pb::Withdrawal {
    let mut withdrawal = pb::Withdrawal::default();
    let mut reader = Reader::new(arena);
    for field in json::fields(given) {
        match field.name {
            "index" => withdrawal.index = reader.number(field).unwrap_or_default(),
            "validatorIndex" => {
                withdrawal.validator_index = reader.number(field).unwrap_or_default()
            }
            "address" => withdrawal.address = reader.data(field, ADDRESS),
            "amount" => withdrawal.amount = reader.number(field).unwrap_or_default(),
            _ => reader.keep(field),
        }
    }
    pb::Withdrawal { extras: reader.extras, ..withdrawal }
}
