//! Writes dbin version 1.

use bytes::{BufMut, Bytes};
use prost::Message;

use super::MAGIC;
use crate::{block::Header, wire::bstream};

pub fn put_header(out: &mut Vec<u8>, type_url: &str) {
    out.put_slice(&MAGIC);
    out.put_u8(1);
    out.put_u16(type_url.len() as u16);
    out.put_slice(type_url.as_bytes());
}

/// Writes a block as a big-endian length, followed by an `sf.bstream.v1.Block`.
pub fn put_block(out: &mut Vec<u8>, header: &Header, type_url: String, payload: Bytes) {
    let message = bstream::Block {
        number: header.number(),
        id: header.id.hash.to_string(),
        parent_id: header.parent.hash.to_string(),
        timestamp: Some(header.timestamp()),
        lib_num: header.lib,
        parent_num: header.parent.number,
        payload: Some(prost_types::Any { type_url, value: payload.into() }),
        ..Default::default()
    };
    out.put_u32(message.encoded_len() as u32);
    message.encode(out).expect("a vector grows as needed");
}
