//! One client's place in the event log.
//!
//! Events are read only as its outbox has room, so a burst or a replay costs a healthy client nothing.
//! A client that stalls, or falls too far behind, is brought up to date by the outbox's drop policies.

use std::{collections::HashSet, sync::Arc, time::Duration};

use axum::http::StatusCode;
use tokio::time::{Instant, sleep_until};

use super::{
    outbox::{CAPACITY, Message, Outbox},
    topic::{self, Pattern},
};
use crate::{
    api::{ApiError, Context},
    ranges::Ranges,
    store::kv::{Event, EventKind},
    views::EventLog,
};

const MAX_PATTERNS: usize = 1024;
/// A client that takes nothing from a full outbox for this long is stalled.
const STALL_TIME: Duration = Duration::from_secs(1);
/// Even with one message for each topic, an outbox may grow only so far.
const MAX_WAITING: usize = 16 * CAPACITY;

pub struct Subscriber {
    context: Arc<Context>,
    log: Arc<EventLog>,
    patterns: HashSet<Pattern>,
    /// The last sequence that was read. `None` until it subscribes or resumes.
    position: Option<u64>,
    /// What was read with the present patterns, which a resume must not repeat.
    covered: Ranges,
    outbox: Outbox,
    /// When the outbox last gave or had nothing to give.
    flowing_at: Instant,
}

impl Subscriber {
    pub fn new(context: Arc<Context>) -> Self {
        let (patterns, covered, outbox) = Default::default();
        let (log, flowing_at) = (context.views.events.clone(), Instant::now());
        Self { context, log, patterns, position: None, covered, outbox, flowing_at }
    }

    fn parse(&self, topics: &[impl AsRef<str>]) -> Result<HashSet<Pattern>, ApiError> {
        let patterns =
            topics.iter().map(|topic| topic::parse(&self.context, topic.as_ref().trim()));
        Ok(patterns.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }

    /// Takes all of the topics, or none.
    pub fn subscribe(&mut self, topics: &[impl AsRef<str>]) -> Result<(), ApiError> {
        let patterns = &self.parse(topics)? | &self.patterns;
        if patterns.len() > MAX_PATTERNS {
            return Err(ApiError::bad_request(format!(
                "a client has at most {MAX_PATTERNS} topics"
            )));
        }
        if patterns != self.patterns {
            self.covered = Ranges::default();
        }
        self.patterns = patterns;
        self.position.get_or_insert(self.log.last());
        Ok(())
    }

    pub fn unsubscribe(&mut self, topics: &[impl AsRef<str>]) -> Result<(), ApiError> {
        self.patterns = &self.patterns - &self.parse(topics)?;
        self.position.take_if(|_| self.patterns.is_empty());
        Ok(())
    }

    /// Goes on after a sequence.
    pub fn resume(&mut self, sequence: u64) -> Result<(), ApiError> {
        let last = self.log.last();
        if sequence > last {
            let message = format!("sequence {sequence} is past this node's last, which is {last}");
            return Err(ApiError::bad_request(message));
        }
        self.position = Some(sequence);
        Ok(())
    }

    /// The sequence after which it would go on.
    pub fn position(&self) -> u64 {
        self.position.unwrap_or(self.log.last())
    }

    pub fn has_message(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub fn pop(&mut self) -> Option<Message> {
        self.flowing_at = Instant::now();
        loop {
            match self.outbox.pop()? {
                Message::Event(event) if !self.wants(&event) => {}
                message => return Some(message),
            }
        }
    }

    fn wants(&self, event: &Event) -> bool {
        match topic::subject(event) {
            Some(subject) => {
                topic::matching(event.chain, subject).iter().any(|it| self.patterns.contains(it))
            }
            None => self
                .patterns
                .iter()
                .any(|(chain, _)| chain.is_none_or(|chain| chain == event.chain)),
        }
    }

    /// Moves some events into the outbox, once there are any and it should take them. Cancel-safe.
    pub async fn fill(&mut self) -> Result<(), ApiError> {
        let Some(position) = self.position.filter(|_| !self.patterns.is_empty()) else {
            return std::future::pending().await;
        };
        self.log.passed(position).await;
        if self.outbox.is_empty() {
            self.flowing_at = Instant::now();
        }
        // Reading in large steps keeps a replay from costing a trip to the store for each event.
        let mut room = CAPACITY.saturating_sub(self.outbox.len());
        if room < CAPACITY / 2 {
            tokio::select! {
                () = sleep_until(self.flowing_at + STALL_TIME) => {}
                () = self.log.passed(position + self.log.keep) => {}
            }
            room = CAPACITY;
        }

        let mut position = position;
        for event in self.log.after(position, room).await? {
            if event.sequence > position + 1 {
                self.outbox.note_dropped(position + 1..=event.sequence - 1);
            }
            position = event.sequence;
            if !self.covered.contains(position) && self.wants(&event) {
                self.outbox.push(event);
            }
        }
        self.covered.insert(self.position() + 1..position + 1);
        self.position = Some(position);
        if self.outbox.len() > MAX_WAITING {
            let message = "the client is too far behind. Read the snapshots, and subscribe again";
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, "TOO_SLOW", message));
        }
        Ok(())
    }
}

pub fn type_name(event: &Event) -> &'static str {
    match event.kind {
        EventKind::ProtocolStateUpdate(_) => "ProtocolStateUpdate",
        EventKind::BlockIngested => "BlockIngested",
        EventKind::ChainReorg => "ChainReorg",
        EventKind::ChainEvent => "ChainEvent",
        EventKind::TriageAlert => "TriageAlert",
        EventKind::ProtocolDiscovered => "ProtocolDiscovered",
        EventKind::ChainScopeAdjusted => "ChainScopeAdjusted",
    }
}
