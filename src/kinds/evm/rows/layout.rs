//! The byte layout of rows, which `schema/rows.md` describes. A part is all of one block's rows in
//! one column.
//!
//! A row is a small prefix and an encoded `evm.v2` message with no `filter_ids`. The fields that
//! filters look at come first in that message and have fixed lengths.

use bytes::BufMut;
use prost::{
    Message,
    encoding::{WireType, decode_varint, encode_key, encode_varint},
};

use crate::kinds::evm::{
    limbs::{self, ADDRESS_LEN, Malformed, WORD_LEN},
    v2,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvmColumn {
    /// The header and the withdrawals, or why the payload does not decode. It is always stored.
    Head,
    Logs,
    /// The transactions, each with its receipt.
    Transactions,
    /// The sorted index hashes of all the addresses that were called.
    Callees,
    /// The inputs that are too large for their rows. It is optional, and not in the head's mask.
    Inputs,
}

impl EvmColumn {
    pub const COUNT: usize = 5;
}

/// The head column starts with this byte, instead of a mask of columns, if the payload does not
/// decode.
pub const UNDECODABLE: u8 = 0xff;

/// The bits in the flags of a log's or a transaction's row.
pub mod flag {
    pub const REVERTED: u8 = 1;
    pub const CREATES: u8 = 2;
    /// The row leaves the input out, and the payload and the inputs column have it.
    pub const BULKY_INPUT: u8 = 4;
    /// The transaction is signed for a chain id that the payload does not hold.
    pub const NEEDS_CHAIN_ID: u8 = 8;
    /// The log has extra fields, which only the payload holds.
    pub const HAS_EXTRAS: u8 = 16;
}

/// How many bytes a field's key and length take, if its number is below 16 and its length below
/// 128.
const FIELD_PREFIX: usize = 2;

/// Appends a length-delimited protobuf field whose content is these slices.
pub fn put_field(out: &mut Vec<u8>, number: u32, slices: &[&[u8]]) {
    encode_key(number, WireType::LengthDelimited, out);
    encode_varint(slices.iter().map(|slice| slice.len() as u64).sum(), out);
    slices.iter().for_each(|slice| out.extend_from_slice(slice));
}

/// Appends the bytes that `write` produces, preceded by their length as a `u32`.
pub fn put_sized(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    out.put_u32_le(0);
    let start = out.len();
    write(out);
    let len = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&len.to_le_bytes());
}

fn take_u8(bytes: &mut &[u8]) -> Option<u8> {
    bytes.split_off_first().copied()
}

fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.split_off(..4)?.first_chunk()?))
}

fn take_sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_u32(bytes)?;
    bytes.split_off(..len as usize)
}

/// Takes a length-delimited field, which must come next.
fn take_field<'a>(bytes: &mut &'a [u8], number: u8) -> Option<&'a [u8]> {
    take_u8(bytes).filter(|key| key >> 3 == number)?;
    let len = decode_varint(bytes).ok()?;
    bytes.split_off(..usize::try_from(len).ok()?)
}

/// Takes a varint field, which is zero unless it comes next.
fn take_number(bytes: &mut &[u8], number: u8) -> Option<u64> {
    let Some(rest) = bytes.strip_prefix(&[number << 3]) else { return Some(0) };
    *bytes = rest;
    decode_varint(bytes).ok()
}

/// Parses all the rows of a part, or returns `None` if it is damaged.
fn all<'a, T>(mut part: &'a [u8], take: impl Fn(&mut &'a [u8]) -> Option<T>) -> Option<Vec<T>> {
    let mut rows = Vec::new();
    while !part.is_empty() {
        rows.push(take(&mut part)?);
    }
    Some(rows)
}

/// Returns the content of the fixed-length field that starts `at` bytes into a row.
fn fixed(row: &[u8], at: usize, len: usize) -> Option<&[u8]> {
    row.get(at + FIELD_PREFIX..at + FIELD_PREFIX + len)
}

/// The content of the head column.
pub struct Head<'a> {
    columns: u8,
    pub header: &'a [u8],
    pub withdrawals: &'a [u8],
}

impl Head<'_> {
    /// Whether the block has rows in this column. An empty column is not stored.
    pub fn has(&self, column: EvmColumn) -> bool {
        self.columns >> column as u8 & 1 == 1
    }
}

/// Parses the head column. It returns `None` if the column is damaged, and an error if it records
/// that the payload does not decode.
pub fn head(mut part: &[u8]) -> Option<Result<Head<'_>, Malformed>> {
    Some(match take_u8(&mut part)? {
        UNDECODABLE => Err(Malformed(String::from_utf8_lossy(part).into_owned())),
        columns => Ok(Head { columns, header: take_sized(&mut part)?, withdrawals: part }),
    })
}

pub struct WithdrawalRow<'a> {
    pub validator: u32,
    pub encoded: &'a [u8],
}

impl WithdrawalRow<'_> {
    pub fn address(&self) -> Option<&[u8]> {
        fixed(self.encoded, 0, ADDRESS_LEN)
    }
}

pub fn withdrawals(part: &[u8]) -> Option<Vec<WithdrawalRow<'_>>> {
    all(part, |part| Some(WithdrawalRow { validator: take_u32(part)?, encoded: take_sized(part)? }))
}

pub struct LogRow<'a> {
    /// The position in the block of the transaction that emitted the log.
    pub transaction: u32,
    flags: u8,
    /// How many topics the log has.
    pub topics: u8,
    pub encoded: &'a [u8],
}

impl LogRow<'_> {
    pub fn reverted(&self) -> bool {
        self.flags & flag::REVERTED != 0
    }

    pub fn address(&self) -> Option<&[u8]> {
        fixed(self.encoded, 0, ADDRESS_LEN)
    }

    pub fn topic(&self, position: u8) -> Option<&[u8]> {
        let at = FIELD_PREFIX + ADDRESS_LEN + usize::from(position) * (FIELD_PREFIX + WORD_LEN);
        fixed(self.encoded, at, WORD_LEN).filter(|_| position < self.topics)
    }
}

/// The fields of a log's row that filters do not look at.
pub struct LogRest<'a> {
    pub data: &'a [u8],
    pub transaction_hash: [u8; 32],
    pub transaction_index: u64,
    pub log_index: u64,
    /// Its position among its transaction's logs.
    pub position: u64,
}

impl<'a> LogRow<'a> {
    pub fn has_extras(&self) -> bool {
        self.flags & flag::HAS_EXTRAS != 0
    }

    pub fn rest(&self) -> Option<LogRest<'a>> {
        let at = FIELD_PREFIX + ADDRESS_LEN + usize::from(self.topics) * (FIELD_PREFIX + WORD_LEN);
        let rest = &mut self.encoded.get(at..)?;
        let data = take_field(rest, 5)?;
        let transaction_hash = limbs::unfix(take_field(rest, 7)?)?;
        let [transaction_index, _, log_index, position] =
            [6, 8, 2, 9].map(|it| take_number(rest, it));
        Some(LogRest {
            data,
            transaction_hash,
            transaction_index: transaction_index?,
            log_index: log_index?,
            position: position?,
        })
    }
}

pub fn logs(part: &[u8]) -> Option<Vec<LogRow<'_>>> {
    all(part, |part| {
        let transaction = take_u32(part)?;
        let flags = take_u8(part)?;
        let topics = take_u8(part)?;
        Some(LogRow { transaction, flags, topics, encoded: take_sized(part)? })
    })
}

pub struct TransactionRow<'a> {
    flags: u8,
    pub encoded: &'a [u8],
    pub receipt: &'a [u8],
}

impl TransactionRow<'_> {
    pub fn reverted(&self) -> bool {
        self.flags & flag::REVERTED != 0
    }

    pub fn creates(&self) -> bool {
        self.flags & flag::CREATES != 0
    }

    pub fn has_bulky_input(&self) -> bool {
        self.flags & flag::BULKY_INPUT != 0
    }

    pub fn needs_chain_id(&self) -> bool {
        self.flags & flag::NEEDS_CHAIN_ID != 0
    }

    /// Returns the transaction's hash, which follows its addresses and its index.
    pub fn hash(&self) -> Option<[u8; 32]> {
        let addresses = if self.creates() { 1 } else { 2 };
        let mut rest = self.encoded.get(addresses * (FIELD_PREFIX + ADDRESS_LEN)..)?;
        take_number(&mut rest, 2)?;
        let hash = v2::B256::decode(take_field(&mut rest, 3)?).ok()?;
        limbs::unfix(&hash.fixed())
    }

    pub fn sender(&self) -> Option<&[u8]> {
        fixed(self.encoded, 0, ADDRESS_LEN)
    }

    pub fn recipient(&self) -> Option<&[u8]> {
        fixed(self.encoded, FIELD_PREFIX + ADDRESS_LEN, ADDRESS_LEN).filter(|_| !self.creates())
    }
}

pub fn transactions(part: &[u8]) -> Option<Vec<TransactionRow<'_>>> {
    all(part, |part| {
        Some(TransactionRow {
            flags: take_u8(part)?,
            encoded: take_sized(part)?,
            receipt: take_sized(part)?,
        })
    })
}

/// Parses the inputs column into each input and its transaction's position, in order.
pub fn inputs(part: &[u8]) -> Option<Vec<(u32, &[u8])>> {
    all(part, |part| Some((take_u32(part)?, take_sized(part)?)))
}
