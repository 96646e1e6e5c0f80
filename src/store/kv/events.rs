//! `views`: sequence → an event of any chain's views. Sequences start at 1 and have no gaps.

use bincode::{Decode, Encode};

use super::{Account, ChainKey};
use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub enum EventKind {
    ProtocolStateUpdate(Account),
    BlockIngested,
    ChainReorg,
    ChainEvent,
    TriageAlert,
    ProtocolDiscovered,
    ChainScopeAdjusted,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Event {
    pub sequence: u64,
    pub chain: ChainKey,
    pub kind: EventKind,
    /// Block time, in Unix milliseconds.
    pub time: u64,
    /// The event's data, as the text of a JSON object.
    pub payload: String,
}

impl Record for Event {}

/// (sequence) → the event with that sequence number.
pub struct EventKey(pub u64);

impl Key for EventKey {
    const FAMILY: ColumnFamily = ColumnFamily::Views;
    type Value = Event;

    /// Events are stored under a chain key that no chain has, so that rebuilding a chain's views
    /// does not delete them.
    fn encode(&self) -> Vec<u8> {
        KeyBuf::new().u32(u32::MAX).u64(self.0).finish()
    }
}
