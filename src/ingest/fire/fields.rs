//! Parses the fields of INIT and BLOCK lines. Fields are split on single spaces and may be empty.

use super::FireError;
use crate::{
    block::{BlockHash, BlockRef, Header, MAX_NUMBER},
    kinds::evm,
    text::excerpt,
};

const MAX_PARTIAL_INDEX: u64 = 1999;
const MAX_TYPE_LEN: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// Versions 1.0 and 3.0.
    Whole,
    /// Version 3.1, with `partial_idx`.
    Partial,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Init {
    pub layout: Layout,
    pub payload_type: String,
    pub node: Option<String>,
}

pub fn init(fields: &[u8]) -> Result<Init, FireError> {
    let fields = String::from_utf8_lossy(fields);
    let (version, subject) = fields.split_once(' ').unwrap_or((&fields, ""));
    let layout = match version {
        "1.0" | "3.0" => Layout::Whole,
        "3.1" => Layout::Partial,
        _ if version.starts_with("2.") => return Err(FireError::OldProtocol(excerpt(version))),
        _ => return Err(FireError::Version(excerpt(version))),
    };

    let mut words = subject.split(' ');
    let first = words.next().unwrap_or_default();
    let second = words.next();
    let (payload_type, node) = match protobuf_type(first) {
        Some(payload_type) => (payload_type, second.filter(|name| !name.is_empty())),
        None if !first.is_empty() && second.is_some() => (evm::PAYLOAD_TYPE, Some(first)),
        None => return Err(FireError::InitSubject(excerpt(subject))),
    };
    Ok(Init { layout, payload_type: payload_type.to_owned(), node: node.map(str::to_owned) })
}

fn protobuf_type(word: &str) -> Option<&str> {
    let name = word.strip_prefix("type.googleapis.com/").unwrap_or(word);
    let is_identifier = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    let is_type = name.contains('.') && name.split('.').all(is_identifier);
    Some(name).filter(|_| is_type && name.len() <= MAX_TYPE_LEN)
}

pub struct BlockLine<'a> {
    pub header: Header,
    pub partial: Option<u16>,
    /// The start of the base64 payload: as much of it as is within the line's prefix.
    pub payload: &'a [u8],
}

/// Parses the prefix of a BLOCK line. Valid fields before the payload are far shorter than the
/// prefix, so it is enough for counting them.
pub fn block(text: &[u8], layout: Layout) -> Result<BlockLine<'_>, FireError> {
    let expected = if layout == Layout::Partial { 8 } else { 7 };
    let found = memchr::memchr_iter(b' ', text).count() + usize::from(!text.is_empty());
    if found != expected {
        return Err(FireError::FieldCount { found, expected });
    }
    let mut fields = text.splitn(expected, |byte| *byte == b' ');
    let mut next = || fields.next().unwrap_or_default();

    let number = integer("block_num", next(), MAX_NUMBER)?;
    let partial = match layout {
        Layout::Whole => None,
        Layout::Partial => Some(integer("partial_idx", next(), MAX_PARTIAL_INDEX)? as u16),
    };
    let id = BlockRef { number, hash: hash("block_hash", next())? };
    let parent_number = integer("parent_num", next(), MAX_NUMBER)?;
    let parent = BlockRef { number: parent_number, hash: hash("parent_hash", next())? };
    let lib = integer("lib_num", next(), u64::MAX)?;
    let timestamp_nanos = integer("the timestamp", next(), u64::MAX)?;

    if id.hash.as_str().is_empty() {
        return Err(FireError::EmptyHash);
    }
    if parent_number > number {
        return Err(FireError::ParentAbove { number, parent: parent_number });
    }
    Ok(BlockLine { header: Header { id, parent, lib, timestamp_nanos }, partial, payload: next() })
}

fn integer(field: &'static str, text: &[u8], max: u64) -> Result<u64, FireError> {
    let digits = str::from_utf8(text).ok().filter(|text| !text.starts_with('+'));
    let value = digits.and_then(|digits| digits.parse().ok()).filter(|value| *value <= max);
    value.ok_or_else(|| FireError::Number { field, max, found: excerpt(text) })
}

fn hash(field: &'static str, text: &[u8]) -> Result<BlockHash, FireError> {
    String::from_utf8_lossy(text).parse().map_err(|error| FireError::Hash(field, error))
}
