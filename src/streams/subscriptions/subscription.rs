//! One subscription's state: idle, or with one wake that is being delivered or worked on.

use super::links::{LinkView, Links};
use crate::store::{
    Batch,
    kv::{Delivery, DeliveryKey, SubscriptionRecord, Target, Wake},
};

const FIRST_RETRY_MS: u64 = 1000;
const MAX_RETRY_MS: u64 = 60_000;

pub struct Subscription {
    pub record: SubscriptionRecord,
    pub delivery: Delivery,
    pub links: Links,
    /// Whether an attempt to deliver is under way. There is one at a time.
    pub sending: bool,
    /// When the dispatcher will next look at it, in Unix milliseconds. Zero means at once.
    pub scheduled: Option<u64>,
    /// The delivery state as it was last written, so that `save` writes only when it has changed.
    saved: Delivery,
}

/// What a client is told about a subscription.
pub struct Description {
    pub record: SubscriptionRecord,
    pub streams: Vec<LinkView>,
    /// Whether the last attempt to deliver failed.
    pub failing: bool,
}

impl Subscription {
    pub fn new(record: SubscriptionRecord, delivery: Delivery, links: Links) -> Self {
        Self { record, saved: delivery.clone(), delivery, links, sending: false, scheduled: None }
    }

    pub fn describe(&self) -> Description {
        let failing = self.delivery.failures > 0;
        Description { record: self.record.clone(), streams: self.links.all(), failing }
    }

    pub fn is_webhook(&self) -> bool {
        matches!(self.record.config.target, Target::Webhook(_))
    }

    pub fn has_work(&self) -> bool {
        self.links.first_pending().is_some()
    }

    pub fn save(&mut self, batch: &mut Batch) {
        if self.saved != self.delivery {
            self.saved.clone_from(&self.delivery);
            batch.put(&DeliveryKey(&self.record.id), &self.delivery);
        }
    }

    /// The current wake, or a new one in the next generation.
    pub fn wake(&mut self) -> &mut Wake {
        let Delivery { wake, generation, .. } = &mut self.delivery;
        wake.get_or_insert_with(|| {
            *generation += 1;
            let id = format!("w_{:032x}", fastrand::u128(..));
            Wake { id, delivered: false, holder: None, lease_until: 0 }
        })
    }

    /// Returns when the lease runs out. A lease does not run out while a webhook's receiver is
    /// still answering, because a receiver slower than the lease could otherwise never finish.
    pub fn lease_end(&self) -> Option<u64> {
        let wake = self.delivery.wake.as_ref().filter(|wake| wake.delivered)?;
        Some(wake.lease_until).filter(|_| !(self.sending && self.is_webhook()))
    }

    /// Returns when the dispatcher will have something to do for it, unless it is idle or being sent.
    pub fn next_check(&self) -> Option<u64> {
        let Delivery { wake, failures, retry_at, .. } = &self.delivery;
        self.lease_end().or(match (self.sending, self.has_work()) {
            (true, _) => None,
            (false, true) => Some(*retry_at),
            (false, false) => (wake.is_some() || *failures > 0).then_some(0),
        })
    }

    /// Returns the origin that its webhooks go to. All wake streams count as one receiver.
    pub fn receiver(&self) -> String {
        let origin = |url: url::Url| url.origin().ascii_serialization();
        match &self.record.config.target {
            Target::Webhook(url) => url.parse().map(origin).unwrap_or_default(),
            Target::WakeStream(_) => String::new(),
        }
    }

    pub fn drop_lapsed_lease(&mut self, now: u64) {
        if self.lease_end().is_some_and(|end| end <= now) {
            self.delivery.wake = None;
        }
    }

    /// Marks the wake as delivered, since a worker has shown that it has it, and restarts the
    /// lease.
    pub fn extend_lease(&mut self, now: u64) {
        let until = now + self.record.config.lease_ms;
        let wake = self.wake();
        wake.delivered = true;
        wake.lease_until = until;
        self.delivery.failures = 0;
        self.delivery.retry_at = 0;
    }

    /// Schedules the next attempt after a failure, with exponential backoff and 20% of jitter.
    pub fn schedule_retry(&mut self, now: u64) {
        let pause = (FIRST_RETRY_MS << self.delivery.failures.min(16)).min(MAX_RETRY_MS);
        self.delivery.failures = self.delivery.failures.saturating_add(1);
        self.delivery.retry_at = now + fastrand::u64(pause * 4 / 5..=pause * 6 / 5);
    }
}
