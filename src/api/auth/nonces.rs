//! Issues nonces that work once and expire soon.
//!
//! A nonce is signed instead of stored, so asking for them costs the node no memory. Only those
//! that an operator has used are remembered, and a restart makes all of them void.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

use aws_lc_rs::hmac;
use parking_lot::Mutex;

use crate::store::{StoreError, kv::random_secret};

/// Nonces sort by deadline first, so the expired ones can be split off together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Nonce {
    deadline: u64,
    serial: u64,
}

pub struct Nonces {
    key: hmac::Key,
    started: Instant,
    lifetime: Duration,
    issued: AtomicU64,
    used: Mutex<BTreeSet<Nonce>>,
}

impl Nonces {
    pub fn new(lifetime: Duration) -> Result<Self, StoreError> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &random_secret::<32>()?);
        Ok(Self {
            key,
            started: Instant::now(),
            lifetime,
            issued: AtomicU64::new(0),
            used: Mutex::default(),
        })
    }

    pub fn issue(&self) -> String {
        let deadline = (self.started.elapsed() + self.lifetime).as_millis() as u64;
        let claims =
            [deadline, self.issued.fetch_add(1, Ordering::Relaxed)].map(u64::to_be_bytes).concat();
        const_hex::encode([&claims, hmac::sign(&self.key, &claims).as_ref()].concat())
    }

    /// Accepts a nonce that is genuine and has not expired, and remembers that it was used.
    pub fn spend(&self, nonce: &str) -> Result<(), &'static str> {
        let genuine = || {
            let bytes = const_hex::decode(nonce).ok()?;
            let (claims, tag) = bytes.split_first_chunk::<16>()?;
            hmac::verify(&self.key, claims, tag).ok()?;
            let claims = u128::from_be_bytes(*claims);
            Some(Nonce { deadline: (claims >> 64) as u64, serial: claims as u64 })
        };
        let nonce = genuine().ok_or("the nonce is not from this node")?;
        let mut used = self.used.lock();
        let now = self.started.elapsed().as_millis() as u64;
        *used = used.split_off(&Nonce { deadline: now, serial: 0 });
        if nonce.deadline < now {
            return Err("the nonce has expired");
        }
        used.insert(nonce).then_some(()).ok_or("the nonce has been used")
    }
}
