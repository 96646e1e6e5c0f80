//! Reads the values in a JSON-RPC answer.
//!
//! Chains differ in what they leave out and in how they write the rest, so no value is an error.
//! One that is not understood, or that does not fit its place, is kept as an extra field.

use bytes::{Bytes, BytesMut};

pub use crate::json::{Document, Json};
use crate::kinds::evm::{base, extras, pb};

pub const ADDRESS: usize = 20;
pub const WORD: usize = 32;
/// For bytes of any length.
pub const ANY: usize = usize::MAX;

/// One field of an object.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: &'a str,
    key: Json<'a>,
    pub value: Json<'a>,
}

/// Iterates over an object's fields. Any other value has none.
pub fn fields(object: Json<'_>) -> impl Iterator<Item = Field<'_>> {
    object.members().map(|(key, value)| Field {
        name: key.as_escaped().unwrap_or_default(),
        key,
        value,
    })
}

/// Iterates over a list's items, or returns `None` for any other value.
pub fn items(list: Json<'_>) -> Option<impl Iterator<Item = Json<'_>>> {
    list.is_array().then(|| list.items())
}

/// Holds the decoded bytes of one answer, so that its thousands of values share one allocation.
pub struct Arena(BytesMut);

impl Arena {
    pub fn for_answer(answer: Json) -> Self {
        Self(BytesMut::with_capacity(answer.raw().len() / 2))
    }

    /// Decodes hex. An odd number of digits, as in a quantity, is padded on the left.
    pub fn hex(&mut self, value: Json) -> Option<Bytes> {
        let digits = match value.as_escaped() {
            Some(text) => text.strip_prefix("0x")?.as_bytes(),
            // Some nodes write a few quantities as plain numbers.
            None => return Some(base::significant(value.as_u64()?.to_be_bytes().to_vec().into())),
        };
        self.0.resize(digits.len().div_ceil(2), 0);
        let (odd, even) = digits.split_at(digits.len() % 2);
        let (first, rest) = self.0.split_at_mut(odd.len());
        for (byte, digit) in first.iter_mut().zip(odd) {
            *byte = char::from(*digit).to_digit(16)? as u8;
        }
        const_hex::decode_to_slice(even, rest).ok()?;
        Some(self.0.split().freeze())
    }

    /// Decodes a list of hex values, each of at most `max` bytes.
    pub fn each_hex(&mut self, list: Json, max: usize) -> Option<Vec<Bytes>> {
        items(list)?.map(|it| self.hex(it).filter(|it| it.len() <= max)).collect()
    }
}

/// Parses a quantity that fits in 64 bits.
pub fn number(value: Json) -> Option<u64> {
    match value.as_escaped().map(|text| text.strip_prefix("0x")) {
        Some(Some("")) => Some(0),
        Some(digits) => u64::from_str_radix(digits?, 16).ok(),
        None => value.as_u64(),
    }
}

/// Reads the fields of one object, and collects those that become extra fields. Each method returns
/// `None` for `null`.
pub struct Reader<'a> {
    pub arena: &'a mut Arena,
    pub extras: Vec<pb::Extra>,
}

impl<'a> Reader<'a> {
    pub fn new(arena: &'a mut Arena) -> Self {
        Self { arena, extras: Vec::new() }
    }

    pub fn keep(&mut self, field: Field) {
        extras::put(
            &mut self.extras,
            &field.key.to_text().unwrap_or_default(),
            field.value.compact(),
        );
    }

    /// Converts a value with `read`, and keeps it as it is if that fails.
    pub fn with<T>(
        &mut self,
        field: Field,
        read: impl FnOnce(&mut Arena, Json) -> Option<T>,
    ) -> Option<T> {
        let found = read(self.arena, field.value);
        if found.is_none() && !field.value.is_null() {
            self.keep(field);
        }
        found
    }

    /// Reads bytes. Of more than `max`, the last are returned.
    pub fn bytes(&mut self, field: Field, max: usize) -> Option<Bytes> {
        let bytes = self.with(field, Arena::hex)?;
        if bytes.len() <= max {
            return Some(bytes);
        }
        self.keep(field);
        Some(bytes.slice(bytes.len() - max..))
    }

    /// Reads bytes, which are empty if there are none.
    pub fn data(&mut self, field: Field, max: usize) -> Bytes {
        self.bytes(field, max).unwrap_or_default()
    }

    /// Reads a quantity of up to 256 bits.
    pub fn big(&mut self, field: Field) -> Option<pb::BigInt> {
        self.bytes(field, WORD).map(|bytes| pb::BigInt { bytes: base::significant(bytes) })
    }

    /// Reads a quantity. Of a wider one, as some system transactions have, it returns the lowest
    /// 64 bits.
    pub fn number(&mut self, field: Field) -> Option<u64> {
        number(field.value).or_else(|| {
            Some(self.bytes(field, 8)?.iter().fold(0, |low, byte| low << 8 | u64::from(*byte)))
        })
    }

    /// Reads a quantity of up to 32 bits.
    pub fn small(&mut self, field: Field) -> Option<u32> {
        self.with(field, |_, value| number(value)?.try_into().ok())
    }
}
