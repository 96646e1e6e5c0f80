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

/// A stream's stored settings and state. The tail is not among them: it is where the last fragment
/// ends, so a plain append does not rewrite this record.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct StreamRecord {
    pub path: Arc<str>,
    pub id: StreamId,
    pub content_type: String,
    pub expiry: Expiry,
    /// The time, in Unix milliseconds, before which the stream does not expire. With a sliding TTL
    /// it is set a little past the real deadline, so that most reads and writes need not update it.
    pub alive_until: u64,
    /// The time of the stream's entry in the expiry index, if it has one.
    pub expiry_check_at: Option<u64>,
    /// The lowest position that retention has kept.
    pub trim_point: u64,
    /// The last `Stream-Seq` that an append gave. The next one must sort after it.
    pub last_seq: Option<Vec<u8>>,
    pub closed: bool,
    /// The producer request that closed the stream. It is kept so that a retry of it succeeds.
    pub closed_by: Option<ProducerMark>,
    /// Whether the stream was deleted, and is kept only because forks still read from it.
    pub deleted: bool,
    /// How many streams were forked directly from this one and are still stored.
    pub forks: u64,
    /// The highest position that any of its forks inherits.
    pub pinned: u64,
    pub origin: Option<Origin>,
}

impl StreamRecord {
    /// The streams that supply this one's past. There are none unless it is a fork.
    pub fn ancestors(&self) -> &[Ancestor] {
        self.origin.as_ref().map_or(&[], |origin| &origin.ancestors)
    }

    /// The position at which the stream's own data begins, after what is inherited or trimmed.
    pub fn own_start(&self) -> u64 {
        self.trim_point.max(self.ancestors().last().map_or(0, |source| source.end))
    }

    /// Returns a position such that no fragment that ends above it holds data that a fork inherits.
    pub fn needed_by_forks(&self) -> u64 {
        // The fragment that holds a fork's last byte ends within one fragment of it.
        if self.forks > 0 { self.pinned + MAX_FRAGMENT as u64 } else { 0 }
    }
}

/// When a stream expires.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Expiry {
    Never,
    /// The stream expires after this many seconds with no read or write.
    Idle(u64),
    /// The stream expires at this time, in Unix milliseconds.
    At(u64),
}

/// Where a fork came from.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Origin {
    pub source: Arc<str>,
    /// The position and sub-offset that the request gave. They are kept to recognize a retry.
    pub fork_position: u64,
    pub sub_offset: u64,
    pub inherited_expiry: bool,
    /// The streams that supply the fork's past, from the root down to its source.
    pub ancestors: Vec<Ancestor>,
}

/// A stream that supplies part of a fork's past.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Ancestor {
    pub stream: StreamId,
    /// The position up to which it supplies data.
    pub end: u64,
}

/// A producer's place in its sequence.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct ProducerMark {
    pub id: Arc<str>,
    pub epoch: u64,
    pub seq: u64,
}

impl Record for StreamRecord {}

/// (path) → the record of the stream at that path.
pub struct StreamKey(Vec<u8>);

impl StreamKey {
    pub fn new(path: &str) -> Self {
        Self(path.into())
    }

    /// The keys of the paths that start with `prefix`. If `after` is given, they start just past
    /// it.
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

/// (time in Unix milliseconds, stream) → a reminder to check at that time whether the stream has
/// expired. These keys are the expiry index.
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

/// The key of the highest stream id that was ever given out.
pub struct LastStreamKey;

impl Key for LastStreamKey {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = StreamId;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'n').finish()
    }
}
