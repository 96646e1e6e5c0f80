//! `streams`: path → a stream's settings and state, and an index of when streams may expire.

use std::{ops::Range, sync::Arc};

use bincode::{Decode, Encode};

use super::MAX_FRAGMENT;
use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

/// One incarnation of a stream. Ids only rise, so a recreated stream shares no key with the old.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct StreamId(pub u64);

impl Record for StreamId {}

/// The tail is not here: it is where the last record ends, so a plain append leaves this alone.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct StreamRecord {
    pub path: Arc<str>,
    pub id: StreamId,
    pub content_type: String,
    pub expiry: Expiry,
    /// Unix milliseconds before which the stream does not expire. Under a sliding TTL it runs a
    /// little ahead, so that most reads and writes need not move it.
    pub alive_until: u64,
    /// Its entry in the expiry index.
    pub expiry_check_at: Option<u64>,
    /// The lowest position that retention has kept.
    pub trim_point: u64,
    pub last_seq: Option<Vec<u8>>,
    pub closed: bool,
    /// The request that closed it, whose retry is a success.
    pub closed_by: Option<ProducerMark>,
    /// Deleted, but kept for its forks.
    pub deleted: bool,
    pub forks: u64,
    /// The highest position that any of its forks inherits.
    pub pinned: u64,
    pub origin: Option<Origin>,
}

impl StreamRecord {
    /// Empty unless the stream is a fork.
    pub fn ancestors(&self) -> &[(StreamId, u64)] {
        self.origin.as_ref().map_or(&[], |origin| &origin.ancestors)
    }

    /// Where the data begins that is neither inherited nor dropped.
    pub fn own_start(&self) -> u64 {
        self.trim_point.max(self.ancestors().last().map_or(0, |(_, end)| *end))
    }

    /// The fragments that end above this hold nothing that a fork inherits.
    pub fn needed_by_forks(&self) -> u64 {
        // The fragment that holds a fork's last byte ends within one fragment of it.
        if self.forks > 0 { self.pinned + MAX_FRAGMENT as u64 } else { 0 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Expiry {
    Never,
    /// After this many seconds with no read or write.
    Idle(u64),
    /// At these Unix milliseconds.
    At(u64),
}

/// Where a fork came from.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Origin {
    pub source: Arc<str>,
    /// The position and sub-offset as they were asked for, to recognize a repeated request.
    pub fork_position: u64,
    pub sub_offset: u64,
    pub inherited_expiry: bool,
    /// From the root down to the source: each stream, and the position up to which it supplies data.
    pub ancestors: Vec<(StreamId, u64)>,
}

/// A producer's place in its sequence.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ProducerMark {
    pub id: Arc<str>,
    pub epoch: u64,
    pub seq: u64,
}

impl Record for StreamRecord {}

pub struct StreamKey(Vec<u8>);

impl StreamKey {
    pub fn new(path: &str) -> Self {
        Self(path.into())
    }

    /// The paths that start with `prefix`, from just after `after`.
    pub fn under(prefix: &str, after: Option<&str>) -> Range<Self> {
        // No byte of UTF-8 is 0xff, and no path holds a zero.
        let start = after.map_or(prefix.into(), |after| [after.as_bytes(), &[0]].concat());
        Self(start)..Self([prefix.as_bytes(), &[0xff]].concat())
    }
}

impl Key for StreamKey {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = StreamRecord;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'p').bytes(&self.0).finish()
    }
}

/// (Unix milliseconds, stream) → the stream to look at then, because it may have expired.
pub struct ExpiryCheckKey(pub u64, pub StreamId);

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ExpiryCheck {
    pub path: Arc<str>,
    pub at: u64,
}

impl Record for ExpiryCheck {}

impl Key for ExpiryCheckKey {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = ExpiryCheck;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'x').u64(self.0).u64(self.1.0).finish()
    }
}

/// The highest id that was ever given out.
pub struct LastStreamKey;

impl Key for LastStreamKey {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = StreamId;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'n').finish()
    }
}
