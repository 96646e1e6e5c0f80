//! `streams` and `meta`: which process wrote each part of a stream, or of a chain's journal.
//!
//! A store that is restored from a backup writes other data at positions that it had given out before.
//! Nothing can tell a restore from a restart, so each process begins a timeline with its first write,
//! and an offset carries the id of the timeline that holds the data before it.

use bincode::{Decode, Encode};

use super::{ChainKey, StreamId};
use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

/// An id is up to this far above the one before, so that two copies of a store choose different ones.
const MAX_STEP: u64 = 1 << 26;

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Timelines {
    /// A random number that stands for the process that began the last timeline.
    pub writer: u64,
    /// Both the starts and the ids rise along this list.
    pub list: Vec<Timeline>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Timeline {
    pub start: u64,
    pub id: u64,
}

impl Timelines {
    /// Returns the id of the timeline that holds the data just before a position, if any does.
    pub fn id_before(&self, position: u64) -> Option<u64> {
        self.up_to(position).last().map(|timeline| timeline.id)
    }

    /// Returns the timelines that hold the data before a position.
    pub fn up_to(&self, position: u64) -> &[Timeline] {
        &self.list[..self.list.partition_point(|timeline| timeline.start < position)]
    }

    /// Adds a timeline whose id is above `floor`.
    pub fn begin(&mut self, writer: u64, start: u64, floor: u64) {
        let id = self.list.last().map_or(floor, |last| last.id.max(floor));
        self.list.push(Timeline { start, id: id + fastrand::u64(1..=MAX_STEP) });
        self.writer = writer;
    }
}

impl Record for Timelines {}

/// (stream) → its timelines. The process that created a stream needs none.
pub struct StreamTimelinesKey(pub StreamId);

impl Key for StreamTimelinesKey {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = Timelines;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b't').u64(self.0.0).finish()
    }
}

/// (chain) → the timelines of its journal.
pub struct JournalTimelinesKey(pub ChainKey);

impl Key for JournalTimelinesKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = Timelines;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'i').u32(self.0.0).finish()
    }
}
