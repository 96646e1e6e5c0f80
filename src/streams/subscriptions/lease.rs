//! What workers do with a wake: claim it, acknowledge, extend it and give it back.

use serde::Serialize;

use super::{LinkView, SubscriptionError, Subscriptions, subscription::Subscription};
use crate::{
    prefix::Prefix,
    streams::{Offset, StreamPath},
};

/// What a worker presents to prove that it holds the current wake.
pub struct Fence<'a> {
    pub token: &'a str,
    pub wake_id: &'a str,
    pub generation: u64,
}

/// A worker's acknowledgement.
pub struct Ack {
    /// The streams that the worker has processed, each with the offset that it has reached.
    pub offsets: Vec<(StreamPath, Offset)>,
    /// Whether the worker is finished. If not, its lease is extended.
    pub done: bool,
}

/// What a worker gets when it claims a wake.
#[derive(Debug, Serialize)]
pub struct Claim {
    pub wake_id: String,
    pub generation: u64,
    pub token: String,
    pub streams: Vec<LinkView>,
    pub lease_ttl_ms: u64,
}

impl Subscriptions {
    /// Gives a worker the lease on a pull-wake subscription, if it has work and nobody holds it.
    pub async fn claim(
        &self,
        id: &str,
        caller: &[Prefix],
        worker: String,
    ) -> Result<Claim, SubscriptionError> {
        self.with(id, caller, |subscription, _| {
            if subscription.is_webhook() {
                return Err(SubscriptionError::WrongType);
            }
            let delivery = &subscription.delivery;
            if let Some(holder) = delivery.wake.as_ref().and_then(|wake| wake.holder.clone()) {
                return Err(SubscriptionError::AlreadyClaimed {
                    holder,
                    generation: delivery.generation,
                });
            }
            if !subscription.has_work() {
                return Err(SubscriptionError::NoPendingWork);
            }
            subscription.extend_lease(self.streams.clock.now());
            subscription.wake().holder = Some(worker);
            Ok(Claim {
                wake_id: subscription.wake().id.clone(),
                generation: subscription.delivery.generation,
                token: self.signer.token(&subscription.record, subscription.delivery.generation),
                streams: subscription.links.for_wake(),
                lease_ttl_ms: subscription.record.config.lease_ms,
            })
        })
        .await
    }

    /// Checks that a token is for the subscription's current wake, and changes nothing. It lets a
    /// request be refused before its body is read.
    pub async fn check_token(&self, id: &str, token: &str) -> Result<(), SubscriptionError> {
        let registry = self.registry.lock().await;
        let subscription = registry.all.get(id).ok_or(SubscriptionError::NotFound)?;
        self.check_generation(subscription, token)
    }

    /// Applies an acknowledgement, and returns whether another wake follows. To release a lease,
    /// pass an `Ack` that is done and has no offsets.
    pub async fn ack(
        &self,
        id: &str,
        fence: Fence<'_>,
        ack: Ack,
    ) -> Result<bool, SubscriptionError> {
        self.with(id, Prefix::ALL, |subscription, batch| {
            self.check(subscription, &fence)?;
            subscription.links.ack(&ack.offsets, batch)?;
            subscription.extend_lease(self.streams.clock.now());
            subscription.delivery.wake.take_if(|_| ack.done);
            Ok(ack.done && subscription.has_work())
        })
        .await
    }

    fn check(&self, subscription: &Subscription, fence: &Fence) -> Result<(), SubscriptionError> {
        self.check_generation(subscription, fence.token)?;
        let delivery = &subscription.delivery;
        let is_current = fence.generation == delivery.generation
            && delivery.wake.as_ref().is_some_and(|wake| wake.id == fence.wake_id);
        if is_current { Ok(()) } else { Err(SubscriptionError::Fenced) }
    }

    fn check_generation(
        &self,
        subscription: &Subscription,
        token: &str,
    ) -> Result<(), SubscriptionError> {
        match self.signer.verify(&subscription.record, token) {
            None => Err(SubscriptionError::BadToken),
            Some(generation) if generation == subscription.delivery.generation => Ok(()),
            Some(_) => Err(SubscriptionError::Fenced),
        }
    }
}
