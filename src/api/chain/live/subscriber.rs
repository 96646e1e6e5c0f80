//! Tracks one client's position in the event log.
//!
//! Events are read only as the client's outbox drains, so a burst or a replay costs a healthy
//! client nothing. A client that stalls, or falls too far behind, is brought up to date by the
//! outbox's drop policies.

use std::{collections::HashSet, sync::Arc, time::Duration};

use axum::http::StatusCode;
use tokio::time::{Instant, sleep_until};

use super::{
    outbox::{CAPACITY, Message, Outbox},
    topic::{self, Pattern},
};
use crate::{
    api::{ApiError, Context, auth::Permissions},
    store::kv::{Event, EventKind},
    views::EventLog,
};

const MAX_PATTERNS: usize = 1024;
/// A client that takes nothing for this long is stalled.
const STALL_TIME: Duration = Duration::from_secs(2);
/// A client with more messages waiting than this is closed. A full outbox still grows by one
/// message for each new topic.
const MAX_WAITING: usize = 16 * CAPACITY;

pub struct Subscriber {
    context: Arc<Context>,
    permissions: Permissions,
    log: Arc<EventLog>,
    patterns: HashSet<Pattern>,
    /// The last sequence that was read. It is `None` until the client subscribes or resumes.
    position: Option<u64>,
    /// Every event after this sequence that matches the present patterns has been sent, or will be.
    covered_after: u64,
    /// The highest sequence that went into the outbox.
    newest: u64,
    /// The end of the replay that the client asked for. No event of a replay is dropped because the
    /// client is slow.
    replay_end: u64,
    outbox: Outbox,
    /// When the client last took a message or had none waiting. A stall is measured from here.
    flowing_at: Instant,
}

impl Subscriber {
    pub fn new(context: Arc<Context>, permissions: Permissions) -> Self {
        let log = context.views.events.clone();
        let flowing_at = Instant::now();
        Self {
            context,
            permissions,
            log,
            patterns: Default::default(),
            position: None,
            covered_after: Default::default(),
            newest: Default::default(),
            replay_end: Default::default(),
            outbox: Default::default(),
            flowing_at,
        }
    }

    fn parse(&self, topics: &[impl AsRef<str>]) -> Result<HashSet<Pattern>, ApiError> {
        let patterns = topics
            .iter()
            .map(|topic| topic::parse(&self.context, &self.permissions, topic.as_ref().trim()));
        Ok(patterns.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }

    /// Adds topics, and resumes after a sequence if one is given. A refusal changes nothing.
    pub fn subscribe(
        &mut self,
        topics: &[impl AsRef<str>],
        after: Option<u64>,
    ) -> Result<(), ApiError> {
        let patterns = &self.parse(topics)? | &self.patterns;
        let last = self.log.last();
        if patterns.len() > MAX_PATTERNS {
            return Err(ApiError::bad_request(format!(
                "a client has at most {MAX_PATTERNS} topics"
            )));
        }
        let own = |after| {
            self.log.own(after).filter(|own| *own <= last).ok_or_else(|| {
                let relation = if after > last { "past" } else { "far from" };
                ApiError::bad_request(format!(
                    "sequence {after} is {relation} this node's last, which is {last}. Each node \
                     numbers its own events"
                ))
            })
        };
        let after = after.map(own).transpose()?;
        let position = self.position.unwrap_or(last);
        let is_same = patterns == self.patterns && self.position.is_some();
        let covered_after = if is_same { self.covered_after } else { position };
        (self.position, self.covered_after) = match after {
            None => (Some(position), covered_after),

            Some(after) if after >= self.newest => {
                self.replay_end = last;
                (Some(after), after)
            }
            Some(after) if after >= covered_after => (Some(position), covered_after),
            // Older updates after newer ones would leave the client with stale state.
            Some(_) => {
                let newest = self.newest;
                return Err(ApiError::bad_request(format!(
                    "event {newest} was sent already, so earlier ones cannot follow. Resume on a new connection"
                )));
            }
        };
        self.patterns = patterns;
        Ok(())
    }

    pub fn unsubscribe(&mut self, topics: &[impl AsRef<str>]) -> Result<(), ApiError> {
        self.patterns = &self.patterns - &self.parse(topics)?;
        self.position.take_if(|_| self.patterns.is_empty());
        Ok(())
    }

    pub fn may_resume_after(&self, sequence: u64) -> bool {
        !self.outbox.is_within_merge(sequence)
    }

    /// Returns the sequence after which reading will continue.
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
                .any(|pattern| pattern.chain.is_none_or(|chain| chain == event.chain)),
        }
    }

    /// Waits until there are new events and the outbox should take them, and moves some into it. It
    /// is cancel-safe.
    pub async fn fill(&mut self) -> Result<(), ApiError> {
        let Some(position) = self.position.filter(|_| !self.patterns.is_empty()) else {
            return std::future::pending().await;
        };
        self.log.passed(position).await;
        if self.outbox.is_empty() {
            self.flowing_at = Instant::now();
        }
        // An outbox is filled only once it is empty, so a replay makes few trips to the store, and
        // sending never cancels one.
        if !self.outbox.is_empty() {
            tokio::select! {
                () = sleep_until(self.flowing_at + STALL_TIME), if position >= self.replay_end => {}
                () = self.log.passed(position.max(self.replay_end) + self.log.keep) => {}
            }
        }

        let mut position = position;
        for event in self.log.after(position, CAPACITY).await? {
            if event.sequence > position + 1 {
                self.outbox.note_dropped(position + 1..=event.sequence - 1);
            }
            position = event.sequence;
            if self.wants(&event) {
                self.newest = position;
                self.outbox.push(event);
            }
        }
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
