//! Wakes subscriptions that have work, retries failed deliveries and ends lapsed leases.

use std::{sync::Arc, time::Duration};

use serde_json::json;
use tokio::task::JoinSet;

use super::{LinkView, Subscriptions, subscription::Subscription};
use crate::{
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

/// One attempt to deliver a wake.
struct Attempt {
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
        loop {
            let mut session = self.session().await;
            let now = self.streams.clock.now();
            let mut due = Vec::new();
            let mut next = now + MAX_SLEEP_MS;
            for subscription in session.registry.values_mut() {
                due.extend(self.begin_attempt(subscription, now));
                subscription.save(&mut session.batch);
                let retry = Some(subscription.delivery.retry_at).filter(|at| *at > now);
                next = [subscription.lease_end(), retry].into_iter().flatten().fold(next, u64::min);
            }
            if session.batch.is_empty() && due.is_empty() {
                drop(session);
            } else if session.submit().durable().await.is_err() {
                return;
            }
            for attempt in due {
                attempts.spawn(self.clone().deliver(attempt));
            }
            while attempts.try_join_next().is_some() {}

            let pause = Duration::from_millis(next.saturating_sub(now));
            let _ = tokio::time::timeout(pause, self.streams.changes.arrived.notified()).await;
            tokio::time::sleep(MIN_SLEEP).await;
        }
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
            subscription: record.id.clone(),
            created_at: record.created_at,
            wake_id,
            target: record.config.target.clone(),
            body: body.to_string(),
            announced,
        })
    }

    async fn deliver(self: Arc<Self>, attempt: Attempt) {
        let Attempt { subscription: id, created_at, wake_id, target, body, announced } = attempt;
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

        let record_outcome = self.with(&id, |subscription, batch| {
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
    }
}
