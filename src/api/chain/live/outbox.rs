//! The messages that wait for one client, and what is dropped when too many do.
//!
//! Events always leave in the order of their sequences. In a full outbox a new event takes the place
//! of an earlier one of its topic, so it grows only by topics that it does not hold yet.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use serde::Serialize;
use serde_json::Value;

use super::topic::{self, Subject};
use crate::{
    store::kv::{ChainKey, Event},
    views::state,
};

pub const CAPACITY: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename = "MessagesDrop")]
pub struct Dropped {
    pub count: u64,
    pub oldest_sequence: u64,
    pub newest_sequence: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Message {
    Event(Arc<Event>),
    Dropped(Dropped),
}

/// The last two sequences that were queued for one topic.
struct Latest {
    previous: Option<u64>,
    last: u64,
}

#[derive(Default)]
pub struct Outbox {
    events: BTreeMap<u64, Arc<Event>>,
    /// Only topics that have an event waiting are listed.
    latest: HashMap<(ChainKey, Subject), Latest>,
    dropped: Option<Dropped>,
    /// The sequences from the first update that was merged into a later one, up to the last update
    /// that took one in.
    merged: std::ops::Range<u64>,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.events.len()
    }

    pub fn push(&mut self, mut event: Arc<Event>) {
        if let Some(subject) = topic::subject(&event) {
            let key = (event.chain, subject);
            let latest = self.latest.get(&key);
            let mut before = latest.and_then(|latest| latest.previous);
            let last = latest.map(|latest| latest.last);
            let keeps_first = matches!(subject, Subject::Triage | Subject::Discovery);
            let is_first =
                keeps_first && before.is_none_or(|before| !self.events.contains_key(&before));
            let victim = last.filter(|_| self.events.len() >= CAPACITY && !is_first);
            match victim.and_then(|last| self.events.remove(&last)) {
                Some(old) => {
                    self.note_dropped(old.sequence..=old.sequence);
                    if matches!(subject, Subject::Protocol(_)) {
                        let is_open =
                            self.events.keys().next().is_some_and(|next| *next <= self.merged.end);
                        let start = if is_open {
                            self.merged.start.min(old.sequence)
                        } else {
                            old.sequence
                        };
                        self.merged = start..event.sequence;
                        event = Arc::new(merged(&old, &event));
                    }
                }
                None => before = last,
            }
            self.latest.insert(key, Latest { previous: before, last: event.sequence });
        }
        self.events.insert(event.sequence, event);
    }

    pub fn note_dropped(&mut self, sequences: std::ops::RangeInclusive<u64>) {
        let (oldest, newest) = sequences.into_inner();
        let dropped = self.dropped.get_or_insert(Dropped {
            count: 0,
            oldest_sequence: oldest,
            newest_sequence: newest,
        });
        dropped.count += newest - oldest + 1;
        dropped.oldest_sequence = oldest.min(dropped.oldest_sequence);
        dropped.newest_sequence = newest.max(dropped.newest_sequence);
    }

    /// Takes the next message. A notice of dropped events goes first, so that a client that is cut
    /// off later knows where its gap begins.
    pub fn pop(&mut self) -> Option<Message> {
        if let Some(dropped) = self.dropped.take() {
            return Some(Message::Dropped(dropped));
        }
        let (sequence, event) = self.events.pop_first()?;
        let key = topic::subject(&event).map(|subject| (event.chain, subject));
        if let Some(key) =
            key.filter(|key| self.latest.get(key).is_some_and(|latest| latest.last == sequence))
        {
            self.latest.remove(&key);
        }
        Some(Message::Event(event))
    }

    /// Returns whether resuming after this sequence would lose fields, because an earlier update
    /// was merged into one that has yet to be sent.
    pub fn is_within_merge(&self, sequence: u64) -> bool {
        self.merged.contains(&sequence)
    }

    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.dropped.is_none()
    }
}

/// Returns the later update, with every field that either of them changed.
fn merged(earlier: &Event, later: &Event) -> Event {
    let [mut payload, over] =
        [earlier, later].map(|event| state::parse(&event.payload).unwrap_or_default());
    state::merge(&mut payload, over);
    Event { payload: Value::from(payload).to_string(), ..later.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::kv::EventKind::{self, *};

    /// Fills an outbox with block events, pushes these from sequence 2000 on, and returns what
    /// comes out.
    fn overflow(pushed: &[(EventKind, &str)]) -> (Option<Message>, Vec<(u64, String)>) {
        let mut outbox = Outbox::default();
        let filler = (1..=CAPACITY as u64).map(|sequence| (sequence, &(BlockIngested, "")));
        for (sequence, (kind, payload)) in filler.chain((2000..).zip(pushed)) {
            let chain = ChainKey(0);
            let kind = *kind;
            let payload = (*payload).to_owned();
            outbox.push(Arc::new(Event { sequence, chain, kind, time: 0, payload }));
        }
        let notice = outbox.pop();
        let events = std::iter::from_fn(|| outbox.pop()).filter_map(|message| match message {
            Message::Event(event) if event.sequence >= 2000 => {
                Some((event.sequence, event.payload.clone()))
            }
            _ => None,
        });
        (notice, events.collect())
    }

    #[test]
    fn a_burst_of_triage_keeps_its_first_and_last_and_no_reorg_is_dropped() {
        let kinds = [ChainEvent, TriageAlert, ChainReorg, ChainEvent, ChainReorg, ChainEvent];
        let (notice, events) = overflow(&kinds.map(|kind| (kind, "")));
        let dropped = Dropped { count: 2, oldest_sequence: 2001, newest_sequence: 2003 };
        assert_eq!(notice, Some(Message::Dropped(dropped)));
        assert!(events.iter().map(|(sequence, _)| *sequence).eq([2000, 2002, 2004, 2005]));
    }

    #[test]
    fn a_protocols_last_update_holds_every_field_that_changed() {
        let one = ProtocolStateUpdate([1; 20]);
        let other = ProtocolStateUpdate([2; 20]);
        let (_, events) = overflow(&[
            (one, r#"{"n":1,"state_delta":{"a":1,"b":{"x":1}}}"#),
            (other, "{}"),
            (one, r#"{"n":2,"state_delta":{"b":{"y":2}}}"#),
            (one, r#"{"n":3,"state_delta":{"a":null}}"#),
        ]);
        let merged = r#"{"n":3,"state_delta":{"a":null,"b":{"x":1,"y":2}}}"#;
        assert_eq!(events, [(2001, "{}".to_owned()), (2003, merged.to_owned())]);
    }
}
