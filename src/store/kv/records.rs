//! `records`: (stream, end position) → a fragment of the stream's bytes.
//!
//! A fragment is keyed by where it ends, so one forward seek finds the fragment that holds any
//! position.

use std::ops::{ControlFlow, Range};

use bytes::{BufMut, Bytes};

use super::StreamId;
use crate::store::{
    Direction, Snapshot, StoreError,
    codec::{Key, KeyBuf},
    family::ColumnFamily,
    read::RawEntry,
};

/// The most bytes in a fragment. A larger append is split, so that reading its middle does not load
/// all of it.
pub const MAX_FRAGMENT: usize = 256 << 10;
/// The bytes of a value that come before the data: the time, and the `ends_append` flag.
const PREFIX: usize = 9;

/// (stream, end position) → the fragment that ends at that position.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FragmentKey(pub StreamId, pub u64);

impl FragmentKey {
    /// The fragments that end above `positions.start`, and at or below `positions.end`.
    pub fn ending_in(stream: StreamId, positions: Range<u64>) -> Range<Self> {
        Self(stream, positions.start.saturating_add(1))
            ..Self(stream, positions.end.saturating_add(1))
    }
}

impl Key for FragmentKey {
    const FAMILY: ColumnFamily = ColumnFamily::Records;
    /// The value is made by [`Fragment::encode`].
    type Value = Bytes;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u64(self.0.0).u64(self.1).finish()
    }
}

/// A stored part of a stream: one whole append, or up to [`MAX_FRAGMENT`] bytes of a larger one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fragment<'a> {
    /// The position just after the fragment's last byte.
    pub end: u64,
    /// When it was appended, in Unix milliseconds.
    pub time: u64,
    /// Whether this is the last fragment of its append.
    pub ends_append: bool,
    pub bytes: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// Encodes a fragment's value. The position is only in the key, so this can be done before the
    /// stream is locked.
    pub fn encode(time: u64, ends_append: bool, bytes: &[u8]) -> Bytes {
        let mut value = Vec::with_capacity(PREFIX + bytes.len());
        value.put_u64(time);
        value.put_u8(ends_append.into());
        value.put_slice(bytes);
        value.into()
    }

    /// How many of a stream's bytes an encoded value holds.
    pub fn len_of(value: &Bytes) -> u64 {
        (value.len() - PREFIX) as u64
    }

    fn decode((key, value): RawEntry<'a>) -> Result<Self, StoreError> {
        let parts = || {
            let (time, rest) = value.split_first_chunk()?;
            let (flag, bytes) = rest.split_first()?;
            let end = u64::from_be_bytes(*key.last_chunk()?);
            let time = u64::from_be_bytes(*time);
            (bytes.len() as u64 <= end).then_some(Self {
                end,
                time,
                ends_append: *flag == 1,
                bytes,
            })
        };
        parts().ok_or_else(|| StoreError::corrupt("a fragment of a stream does not decode"))
    }

    pub fn start(&self) -> u64 {
        self.end - self.bytes.len() as u64
    }
}

impl Snapshot<'_> {
    /// Calls `visit` with each of a stream's fragments that end above `after`, in the given
    /// direction, until it breaks.
    pub fn fragments(
        &self,
        stream: StreamId,
        after: u64,
        direction: Direction,
        mut visit: impl FnMut(Fragment) -> ControlFlow<()>,
    ) -> Result<(), StoreError> {
        let keys = FragmentKey::ending_in(stream, after..u64::MAX);
        let mut cursor =
            self.cursor(ColumnFamily::Records, keys.start.encode()..keys.end.encode(), direction);
        while let Some(entry) = cursor.entry()?
            && visit(Fragment::decode(entry)?).is_continue()
        {
            cursor.advance();
        }
        Ok(())
    }
}
