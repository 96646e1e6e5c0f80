//! The types that every layer uses for blocks: hashes, positions and headers.

use std::{fmt, str::FromStr, sync::Arc};

use bincode::{Decode, Encode};
use serde::{Deserialize, Serialize};

/// The highest block number: exact in JavaScript, and 16 decimal digits in an offset.
pub const MAX_NUMBER: u64 = (1 << 53) - 1;

/// The longest hash, in bytes of text.
pub const MAX_HASH_LEN: usize = 256;

/// A block's hash as its source printed it. It is opaque and compared exactly.
#[derive(
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Encode,
    Decode,
    Serialize,
    Deserialize,
)]
pub struct BlockHash(Arc<str>);

/// Why some text cannot be a hash.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidHash {
    #[error("is longer than {MAX_HASH_LEN} bytes")]
    TooLong,
    #[error("holds a character that is not printable ASCII")]
    NotPrintable,
}

impl BlockHash {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The two ends of the hash, for messages that people read.
    pub fn short(&self) -> String {
        let text = self.as_str();
        let tail = text.len().saturating_sub(4);
        match (text.get(..4), text.get(tail..)) {
            (Some(start), Some(end)) if text.len() > 12 => format!("{start}…{end}"),
            _ if text.is_empty() => "(empty hash)".to_owned(),
            _ => text.to_owned(),
        }
    }
}

impl FromStr for BlockHash {
    type Err = InvalidHash;

    fn from_str(text: &str) -> Result<Self, InvalidHash> {
        if text.len() > MAX_HASH_LEN {
            return Err(InvalidHash::TooLong);
        }
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(InvalidHash::NotPrintable);
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for BlockHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A position on a chain. It means the same on every node.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode, Serialize, Deserialize,
)]
pub struct BlockRef {
    pub number: u64,
    pub hash: BlockHash,
}

impl BlockRef {
    /// Makes a position from untrusted input, or says why the number or hash is not valid.
    pub fn checked(number: u64, hash: &str) -> Result<Self, String> {
        if number > MAX_NUMBER {
            return Err(format!("block number {number} is above the limit of {MAX_NUMBER}"));
        }
        let hash = hash.parse().map_err(|error| format!("the hash of block {number} {error}"))?;
        Ok(Self { number, hash })
    }

    /// Returns a position that sorts before every block with this number, for use as a bound.
    pub fn lowest_at(number: u64) -> Self {
        Self { number, hash: BlockHash::default() }
    }
}

impl fmt::Display for BlockRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.number, self.hash.short())
    }
}

/// What a source says about a block, apart from its payload.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Header {
    pub id: BlockRef,
    pub parent: BlockRef,
    /// The last irreversible block number that came with this block.
    pub lib: u64,
    pub timestamp_nanos: u64,
}

impl Header {
    pub fn number(&self) -> u64 {
        self.id.number
    }

    /// The parent, unless this is a genesis block that names its own height.
    pub fn parent_link(&self) -> Option<&BlockRef> {
        (self.parent.number < self.id.number).then_some(&self.parent)
    }

    /// Checks a header from untrusted input. It refuses a parent with a higher number, which would
    /// make the block pass for a genesis block.
    pub fn checked(self) -> Result<Self, String> {
        if self.parent.number > self.id.number {
            return Err(format!(
                "block {} names the higher block {} as its parent",
                self.id.number, self.parent.number
            ));
        }
        Ok(self)
    }

    /// Whether nothing comes before this block. Genesis may be above 0, and then names no parent,
    /// or one whose hash is empty or zero.
    pub fn is_genesis(&self) -> bool {
        let is_blank = |hash: &str| hash.trim_start_matches("0x").bytes().all(|byte| byte == b'0');
        self.parent_link().is_none_or(|parent| parent.number == 0 && is_blank(parent.hash.as_str()))
    }

    /// Returns the last irreversible number that came with this block, or 0 if that is above the
    /// block itself and so cannot be trusted.
    pub fn valid_lib(&self) -> u64 {
        if self.lib <= self.id.number { self.lib } else { 0 }
    }

    pub fn timestamp(&self) -> prost_types::Timestamp {
        let seconds = self.timestamp_nanos / 1_000_000_000;
        let nanos = self.timestamp_nanos % 1_000_000_000;
        prost_types::Timestamp { seconds: seconds as i64, nanos: nanos as i32 }
    }

    pub fn timestamp_millis(&self) -> u64 {
        self.timestamp_nanos / 1_000_000
    }
}

/// Converts a time to Unix nanoseconds, as in headers. One that is absent or before 1970 is zero.
pub fn nanos(time: Option<prost_types::Timestamp>) -> u64 {
    let prost_types::Timestamp { seconds, nanos } = time.unwrap_or_default();
    let whole = u64::try_from(seconds).unwrap_or(0).saturating_mul(1_000_000_000);
    whole.saturating_add(u64::try_from(nanos).unwrap_or(0))
}

#[cfg(test)]
pub mod testing {
    use super::*;

    pub fn at(number: u64, hash: &str) -> BlockRef {
        BlockRef { number, hash: hash.parse().unwrap() }
    }

    pub fn header(id: (u64, &str), parent: (u64, &str), lib: u64) -> Header {
        Header { id: at(id.0, id.1), parent: at(parent.0, parent.1), lib, timestamp_nanos: id.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_short_printable_text() {
        assert!("a".repeat(MAX_HASH_LEN).parse::<BlockHash>().is_ok());
        assert_eq!("a".repeat(MAX_HASH_LEN + 1).parse::<BlockHash>(), Err(InvalidHash::TooLong));
        assert_eq!("a\x1b[2J".parse::<BlockHash>(), Err(InvalidHash::NotPrintable));
    }

    #[test]
    fn only_long_hashes_are_shortened() {
        assert_eq!(testing::at(7, "4d2029b14eb759c3").to_string(), "7 (4d20…59c3)");
        assert_eq!(testing::at(7, "a7").to_string(), "7 (a7)");
    }
}
