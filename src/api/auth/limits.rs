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

use super::principal::Identity;
use crate::{api::ApiError, store::kv::Scope};

const MAX_WEBSOCKETS: u32 = 5;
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
}

type WebSocketCounts = Arc<Mutex<HashMap<Identity, u32>>>;

struct Tier {
    per_minute: u32,
    limiter: DefaultKeyedRateLimiter<Identity>,
}

pub struct Limits {
    /// The tiers are in the order of the fields of [`Rates`]. One without a limit is `None`.
    tiers: [Option<Tier>; 3],
    requests: AtomicU32,
    websockets: WebSocketCounts,
}

impl Limits {
    pub fn new(rates: Rates) -> Self {
        let tier = |per_minute| {
            let limiter = RateLimiter::keyed(Quota::per_minute(NonZeroU32::new(per_minute)?));
            Some(Tier { per_minute, limiter })
        };
        let tiers = [rates.anonymous, rates.read_key, rates.user].map(tier);
        Self { tiers, requests: AtomicU32::new(0), websockets: WebSocketCounts::default() }
    }

    /// Counts one request, and refuses it if the allowance is spent.
    pub fn charge(&self, identity: Identity) -> Result<(), ApiError> {
        if self.requests.fetch_add(1, Ordering::Relaxed).is_multiple_of(SWEEP_PERIOD) {
            self.tiers.iter().flatten().for_each(|tier| tier.limiter.retain_recent());
        }
        let tier = match identity {
            Identity::Anonymous(_) => 0,
            Identity::Key { scope: Scope::Read, .. } => 1,
            Identity::Key { scope: Scope::Write, .. } | Identity::Operator(_) => 2,
        };
        let Some(Tier { per_minute, limiter }) = &self.tiers[tier] else { return Ok(()) };
        limiter.check_key(&identity).map_err(|refusal| {
            let seconds = refusal.wait_time_from(limiter.clock().now()).as_secs() + 1;
            too_many(format!("the limit is {per_minute} requests a minute"), seconds)
        })
    }

    pub fn websocket_permit(&self, identity: Identity) -> Result<WebSocketPermit, ApiError> {
        let mut websockets = self.websockets.lock();
        let taken = websockets.entry(identity).or_default();
        if *taken >= MAX_WEBSOCKETS {
            return Err(too_many(format!("the limit is {MAX_WEBSOCKETS} WebSockets at once"), 1));
        }
        *taken += 1;
        Ok(WebSocketPermit { counts: self.websockets.clone(), identity })
    }
}

fn too_many(message: String, seconds: u64) -> ApiError {
    ApiError::new(StatusCode::TOO_MANY_REQUESTS, "RATE_LIMITED", message)
        .header(RETRY_AFTER, seconds.into())
}

/// Counts one WebSocket towards its principal's limit until it is dropped.
pub struct WebSocketPermit {
    counts: WebSocketCounts,
    identity: Identity,
}

impl Drop for WebSocketPermit {
    fn drop(&mut self) {
        let mut websockets = self.counts.lock();
        match websockets.get_mut(&self.identity) {
            Some(taken @ 2..) => *taken -= 1,
            _ => drop(websockets.remove(&self.identity)),
        }
    }
}
