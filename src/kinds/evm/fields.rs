//! Walks an encoded protobuf message without decoding it.

use bytes::Buf;
use prost::{
    DecodeError,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};

/// The number of `Block.transaction_traces`.
pub const TRANSACTIONS_FIELD: u32 = 10;

/// A protobuf field's number, its whole encoding, and its content if it is length-delimited.
type RawField<'a> = (u32, &'a [u8], &'a [u8]);

/// Iterates over the top-level fields of an encoded message, and ends after the first error.
pub fn fields(mut message: &[u8]) -> impl Iterator<Item = Result<RawField<'_>, DecodeError>> {
    std::iter::from_fn(move || {
        let start = Some(std::mem::take(&mut message)).filter(|rest| rest.has_remaining())?;
        let mut next = || {
            let mut rest = start;
            let (number, wire_type) = decode_key(&mut rest)?;
            let mut content = rest;
            skip_field(wire_type, number, &mut rest, DecodeContext::default())?;
            let length = if wire_type == WireType::LengthDelimited {
                decode_varint(&mut content)?
            } else {
                0
            };
            message = rest;
            Ok((number, &start[..start.len() - rest.len()], &content[..length as usize]))
        };
        Some(next())
    })
}

/// Iterates over the contents of the length-delimited fields with this number, up to any error.
pub fn contents(message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> {
    fields(message).map_while(Result::ok).filter(move |it| it.0 == number).map(|it| it.2)
}
