//! `producers`: (stream, producer id) → the last request of that producer that was stored.

use std::ops::Range;

use super::{ProducerMark, StreamId};
use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

impl Record for ProducerMark {}

/// (stream, producer id) → the epoch and sequence of the producer's last stored request.
pub struct ProducerKey<'a>(pub StreamId, pub &'a str);

impl ProducerKey<'_> {
    pub fn all_of(stream: StreamId) -> Range<Self> {
        Self(stream, "")..Self(StreamId(stream.0 + 1), "")
    }
}

impl Key for ProducerKey<'_> {
    const FAMILY: ColumnFamily = ColumnFamily::Producers;
    type Value = ProducerMark;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u64(self.0.0).bytes(self.1.as_bytes()).finish()
    }
}
