//! Wakes subscriptions that have work, retries failed deliveries and ends lapsed leases.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use serde_json::json;
use tokio::task::JoinSet;

use super::{LinkView, Session, Subscriptions, subscription::Subscription};
use crate::{
    prefix::Prefix,
    store::kv::Target,
    streams::{Append, ContentType, StreamPath},
};

/// The longest sleep between rounds. The system clock may be changed during a sleep.
const MAX_SLEEP_MS: u64 = 1000;
/// The shortest sleep between rounds, so that a flood of appends is handled in batches.
const MIN_SLEEP: Duration = Duration::from_millis(2);

/// A wake event can be lost with its stream or its reader, so one that nobody has claimed after
/// this long is repeated.
const UNCLAIMED_MS: u64 = 60_000;

const MAX_IN_FLIGHT: usize = 1024;
/// A receiver that does not answer must not hold up the others, so it gets only a part of those.
const MAX_TO_ONE_RECEIVER: usize = if cfg!(test) { 2 } else { 256 };
/// A round holds the registry's lock, so it looks at no more subscriptions than this.
const MAX_IN_ROUND: usize = 4096;

#[derive(Default)]
struct Receiver {
    in_flight: usize,
    /// The subscriptions that are due, and wait for room.
    waiting: VecDeque<Arc<str>>,
}

/// The receivers that have deliveries in flight or waiting.
#[derive(Default)]
struct Receivers(HashMap<Arc<str>, Receiver>);

impl Receivers {
    /// Takes the next subscription that has waited for this receiver, if there is room for it now.
    fn pop(&mut self, name: &str) -> Option<Arc<str>> {
        self.0.get_mut(name).filter(|it| it.in_flight < MAX_TO_ONE_RECEIVER)?.waiting.pop_front()
    }
}

/// One attempt to deliver a wake.
struct Attempt {
    receiver: Arc<str>,
    subscription: Arc<str>,
    created_at: u64,
    wake_id: String,
    target: Target,
    body: String,
    announced: Vec<LinkView>,
}

impl Subscriptions {
    /// Delivers wakes until the future is dropped, or the store refuses writes.
    pub async fn dispatch(self: Arc<Self>) {
        let mut attempts = JoinSet::new();
        let mut receivers = Receivers::default();
        loop {
            let mut session = self.session().await;
            let now = self.streams.clock.now();
            let room = MAX_IN_FLIGHT - attempts.len();
            let due = self.begin_round(&mut session, &mut receivers, room, now);
            let next = session.registry.schedule.next_time().filter(|_| due.len() < room);
            if session.batch.is_empty() && due.is_empty() {
                drop(session);
            } else if session.submit().durable().await.is_err() {
                return;
            }
            for attempt in due {
                attempts.spawn(self.clone().deliver(attempt));
            }

            let pause =
                next.map_or(MAX_SLEEP_MS, |next| next.saturating_sub(now).min(MAX_SLEEP_MS));
            let mut ended = tokio::select! {
                Some(ended) = attempts.join_next() => Some(ended),
                () = self.streams.changes.arrived.notified() => None,
                () = tokio::time::sleep(Duration::from_millis(pause)) => None,
            };
            tokio::time::sleep(MIN_SLEEP).await;
            while let Some(ended) = ended.take().or_else(|| attempts.try_join_next()) {
                if let Some(receiver) = ended.ok().and_then(|name| receivers.0.get_mut(&name)) {
                    receiver.in_flight -= 1;
                }
            }
        }
    }

    /// Looks at the subscriptions that are due, and begins up to `room` attempts.
    fn begin_round(
        &self,
        session: &mut Session,
        receivers: &mut Receivers,
        room: usize,
        now: u64,
    ) -> Vec<Attempt> {
        receivers.0.retain(|_, receiver| receiver.in_flight > 0 || !receiver.waiting.is_empty());
        let has_waiting = receivers.0.iter().filter(|(_, receiver)| !receiver.waiting.is_empty());
        let crowded = Vec::from_iter(has_waiting.map(|(name, _)| name.clone()));
        let registry = &mut *session.registry;
        let mut due = Vec::new();
        for _ in 0..MAX_IN_ROUND {
            if due.len() == room {
                break;
            }
            let waited = crowded.iter().find_map(|name| receivers.pop(name));
            let Some(id) = waited.or_else(|| registry.schedule.pop(now)) else { break };
            let Some(subscription) = registry.all.get_mut(&id) else { continue };
            let receiver = receivers.0.entry(subscription.receiver().into()).or_default();
            if receiver.in_flight == MAX_TO_ONE_RECEIVER {
                subscription.scheduled = Some(0);
                receiver.waiting.push_back(id);
                continue;
            }
            let attempt = self.begin_attempt(subscription, now);
            receiver.in_flight += usize::from(attempt.is_some());
            due.extend(attempt);
            subscription.save(&mut session.batch);
            subscription.scheduled = None;
            registry.schedule.update(subscription, now);
        }
        due
    }

    fn begin_attempt(&self, subscription: &mut Subscription, now: u64) -> Option<Attempt> {
        subscription.drop_lapsed_lease(now);
        let delivery = &mut subscription.delivery;
        if subscription.sending || delivery.wake.as_ref().is_some_and(|wake| wake.delivered) {
            return None;
        }
        let Some(stream) = subscription.links.first_pending().cloned() else {
            // The work was deleted or unlinked before anyone took it.
            delivery.wake = None;
            delivery.failures = 0;
            delivery.retry_at = 0;
            return None;
        };
        if delivery.retry_at > now {
            return None;
        }

        subscription.sending = true;
        let lease_ms = subscription.record.config.lease_ms;
        let lease_ms =
            if subscription.is_webhook() { lease_ms } else { lease_ms.max(UNCLAIMED_MS) };
        let wake = subscription.wake();
        wake.lease_until = now + lease_ms;
        let wake_id = wake.id.clone();
        let record = &subscription.record;
        let generation = subscription.delivery.generation;
        let announced =
            if subscription.is_webhook() { subscription.links.for_wake() } else { Vec::new() };
        let body = match &record.config.target {
            Target::Webhook(_) => json!({
                "subscription_id": record.id,
                "wake_id": wake_id,
                "generation": generation,
                "streams": announced,
                "callback_url": format!("{}/{}/subscriptions/{}/callback", record.root_url, StreamPath::CONTROL, record.id),
                "callback_token": self.signer.token(record, generation),
            }),
            Target::WakeStream(_) => json!({
                "type": "wake",
                "subscription_id": record.id,
                "stream": stream.as_str(),
                "generation": generation,
                "ts": now,
            }),
        };
        Some(Attempt {
            receiver: subscription.receiver().into(),
            subscription: record.id.clone(),
            created_at: record.created_at,
            wake_id,
            target: record.config.target.clone(),
            body: body.to_string(),
            announced,
        })
    }

    /// Makes one attempt, and returns its receiver.
    async fn deliver(self: Arc<Self>, attempt: Attempt) -> Arc<str> {
        let Attempt { receiver, subscription: id, created_at, wake_id, target, body, announced } =
            attempt;
        let outcome = match &target {
            Target::Webhook(url) => {
                let signature = self.signer.sign(&body, self.streams.clock.now() / 1000);
                self.sender.post(url, body, signature).await
            }
            Target::WakeStream(path) => {
                let append = Append {
                    content_type: Some(ContentType::JSON),
                    body: body.into(),
                    ..Append::default()
                };
                let appended = self.streams.append(&StreamPath::stored(path), append).await;
                appended.map(|_| false).map_err(|error| format!("wake stream {path}: {error}"))
            }
        };
        if let Err(cause) = &outcome {
            tracing::warn!(subscription = &*id, "a wake was not delivered: {cause}");
        }

        let record_outcome = self.with(&id, Prefix::ALL, |subscription, batch| {
            if subscription.record.created_at != created_at {
                return Ok(());
            }
            subscription.sending = false;
            let delivery = &mut subscription.delivery;
            let Some(wake) = delivery.wake.as_mut().filter(|wake| wake.id == wake_id) else {
                return Ok(());
            };
            match outcome {
                Ok(done) => {
                    wake.delivered = true;
                    delivery.failures = 0;
                    delivery.retry_at = 0;
                    if done {
                        delivery.wake = None;
                        subscription.links.ack_tails(&announced, batch);
                    }
                }
                // A worker has called back, so the wake arrived after all.
                Err(_) if wake.delivered => {}
                Err(_) => subscription.schedule_retry(self.streams.clock.now()),
            }
            Ok(())
        });
        // The subscription may be gone, or the store closed. Either way there is nothing to do.
        let _ = record_outcome.await;
        receiver
    }
}
