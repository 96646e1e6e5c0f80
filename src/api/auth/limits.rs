//! Limits each principal's requests a minute, by its tier, and its open WebSockets.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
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

struct Tier {
    per_minute: u32,
    limiter: DefaultKeyedRateLimiter<Identity>,
}

pub struct Limits {
    /// The tiers are in the order of the fields of [`Rates`]. One without a limit is `None`.
    tiers: [Option<Tier>; 5],
    requests: AtomicU32,
    websockets: WebSocketCounts,
}

impl Limits {
    pub fn new(rates: Rates) -> Self {
        let tier = |per_minute| {
            let limiter = RateLimiter::keyed(Quota::per_minute(NonZeroU32::new(per_minute)?));
            Some(Tier { per_minute, limiter })
        };
        let tiers =
            [rates.anonymous, rates.read_key, rates.user, rates.anonymous_calls, rates.calls]
                .map(tier);
        Self { tiers, requests: AtomicU32::new(0), websockets: WebSocketCounts::default() }
    }

    /// Counts requests or calls, and refuses them all if the allowance does not cover them.
    pub fn charge(&self, identity: Identity, meter: Meter, count: usize) -> Result<(), ApiError> {
        let Some(count) = NonZeroU32::new(count as u32) else { return Ok(()) };
        if self.requests.fetch_add(1, Ordering::Relaxed).is_multiple_of(SWEEP_PERIOD) {
            self.tiers.iter().flatten().for_each(|tier| tier.limiter.retain_recent());
        }
        let tier = match identity {
            Identity::Anonymous(_) if meter == Meter::JsonRpc => 3,
            _ if meter == Meter::JsonRpc => 4,
            Identity::Anonymous(_) => 0,
            Identity::Key { scope: Scope::Read, .. } => 1,
            Identity::Key { scope: Scope::Write, .. } | Identity::Operator(_) => 2,
        };
        let Some(Tier { per_minute, limiter }) = &self.tiers[tier] else { return Ok(()) };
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
