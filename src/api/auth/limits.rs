//! Limits each principal's requests a minute, by its tier, and its open WebSockets.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{
        Arc, Weak,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use axum::http::{StatusCode, header::RETRY_AFTER};
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter, clock::Clock};
use parking_lot::Mutex;

use super::{Meter, principal::Identity};
use crate::{api::ApiError, store::kv::Scope};

const MAX_WEBSOCKETS: u32 = 5;
/// Some JSON-RPC clients open a WebSocket for each subscription or worker.
const MAX_JSONRPC_WEBSOCKETS: u32 = 100;
/// After this many requests, principals whose allowance has refilled are forgotten, to bound
/// memory.
const SWEEP_PERIOD: u32 = 16_384;

/// A writer that is over its rate waits for its turn, unless that would take longer than this.
const MAX_WAIT: Duration = Duration::from_secs(30);

/// All of a key's signed URLs together get this many times the rate of one.
const URLS_AT_FULL_RATE: u32 = 100;

/// The requests a minute that each tier is allowed. Zero means no limit.
#[derive(Debug, Clone, Copy)]
pub struct Rates {
    pub anonymous: u32,
    pub read_key: u32,
    /// This rate applies to operators and to keys with write scope.
    pub user: u32,
    /// These two count JSON-RPC calls, without a credential and with any.
    pub anonymous_calls: u32,
    pub calls: u32,
}

type WebSocketCounts = Arc<Mutex<HashMap<(Identity, Meter), u32>>>;

/// Those who wait for this lock get it in the order in which they came.
type Queue = tokio::sync::Mutex<()>;

struct Tier {
    per_minute: u32,
    limiter: DefaultKeyedRateLimiter<Identity>,
}

pub struct Limits {
    /// The tiers are in the order of the fields of [`Rates`], and then come those of signed URLs. One without a limit is `None`.
    tiers: [Option<Tier>; 7],
    requests: AtomicU32,
    websockets: WebSocketCounts,
    /// The queue of each writer that has requests waiting.
    queues: Mutex<HashMap<Identity, Weak<Queue>>>,
}

impl Limits {
    pub fn new(rates: Rates) -> Self {
        let tier = |per_minute| {
            let limiter = RateLimiter::keyed(Quota::per_minute(NonZeroU32::new(per_minute)?));
            Some(Tier { per_minute, limiter })
        };
        let Rates { anonymous, read_key, user, anonymous_calls, calls } = rates;
        let [read_urls, write_urls] =
            [read_key, user].map(|it| it.saturating_mul(URLS_AT_FULL_RATE));
        let tiers =
            [anonymous, read_key, user, anonymous_calls, calls, read_urls, write_urls].map(tier);
        let (requests, websockets, queues) = Default::default();
        Self { tiers, requests, websockets, queues }
    }

    /// Returns the tier that a request counts towards, unless it has no limit.
    fn tier(&self, identity: Identity, meter: Meter) -> Option<&Tier> {
        if self.requests.fetch_add(1, Ordering::Relaxed).is_multiple_of(SWEEP_PERIOD) {
            self.tiers.iter().flatten().for_each(|tier| tier.limiter.retain_recent());
            self.queues.lock().retain(|_, queue| queue.strong_count() > 0);
        }
        let tier = match identity {
            Identity::Anonymous(_) if meter == Meter::JsonRpc => 3,
            _ if meter == Meter::JsonRpc => 4,
            Identity::Key { scope: Scope::Read, .. } if meter == Meter::SignedUrls => 5,
            _ if meter == Meter::SignedUrls => 6,
            Identity::Anonymous(_) => 0,
            Identity::Key { scope: Scope::Read, .. }
            | Identity::SignedUrl { scope: Scope::Read, .. } => 1,
            Identity::Key { .. } | Identity::SignedUrl { .. } | Identity::Operator(_) => 2,
        };
        self.tiers[tier].as_ref()
    }

    /// Counts a request, and waits until the allowance covers it. Requests go on in the order in which
    /// they came, because a producer's must be stored in that order.
    pub async fn wait_for_turn(&self, identity: Identity) -> Result<(), ApiError> {
        let Some(Tier { per_minute, limiter }) = self.tier(identity, Meter::Requests) else {
            return Ok(());
        };
        let queue = {
            let mut queues = self.queues.lock();
            match queues.get(&identity).and_then(Weak::upgrade) {
                Some(queue) => queue,
                None if limiter.check_key(&identity).is_ok() => return Ok(()),
                None => {
                    let queue = Arc::new(Queue::default());
                    queues.insert(identity, Arc::downgrade(&queue));
                    queue
                }
            }
        };
        let wait = Duration::from_secs(60) / *per_minute * Arc::strong_count(&queue) as u32;
        if wait > MAX_WAIT {
            let message = format!("the limit is {per_minute} requests a minute");
            return Err(too_many(message, wait.as_secs()));
        }
        let _turn = queue.lock().await;
        while let Err(refusal) = limiter.check_key(&identity) {
            tokio::time::sleep(refusal.wait_time_from(limiter.clock().now())).await;
        }
        Ok(())
    }

    /// Counts requests or calls, and refuses them all if the allowance does not cover them.
    pub fn charge(&self, identity: Identity, meter: Meter, count: usize) -> Result<(), ApiError> {
        let Some(count) = NonZeroU32::new(count as u32) else { return Ok(()) };
        let Some(Tier { per_minute, limiter }) = self.tier(identity, meter) else { return Ok(()) };
        let seconds = match limiter.check_key_n(&identity, count) {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(refusal)) => refusal.wait_time_from(limiter.clock().now()).as_secs() + 1,
            Err(_) => 60,
        };
        let unit = if meter == Meter::JsonRpc { "calls" } else { "requests" };
        Err(too_many(format!("the limit is {per_minute} {unit} a minute"), seconds))
    }

    pub fn websocket_permit(
        &self,
        identity: Identity,
        meter: Meter,
    ) -> Result<WebSocketPermit, ApiError> {
        let most = if meter == Meter::JsonRpc { MAX_JSONRPC_WEBSOCKETS } else { MAX_WEBSOCKETS };
        let mut websockets = self.websockets.lock();
        let taken = websockets.entry((identity, meter)).or_default();
        if *taken >= most {
            return Err(too_many(format!("the limit is {most} WebSockets at once"), 1));
        }
        *taken += 1;
        Ok(WebSocketPermit { counts: self.websockets.clone(), key: (identity, meter) })
    }
}

fn too_many(message: String, seconds: u64) -> ApiError {
    ApiError::new(StatusCode::TOO_MANY_REQUESTS, "RATE_LIMITED", message)
        .header(RETRY_AFTER, seconds.into())
}

/// Counts one WebSocket towards its principal's limit until it is dropped.
pub struct WebSocketPermit {
    counts: WebSocketCounts,
    key: (Identity, Meter),
}

impl Drop for WebSocketPermit {
    fn drop(&mut self) {
        let mut websockets = self.counts.lock();
        match websockets.get_mut(&self.key) {
            Some(taken @ 2..) => *taken -= 1,
            _ => drop(websockets.remove(&self.key)),
        }
    }
}
