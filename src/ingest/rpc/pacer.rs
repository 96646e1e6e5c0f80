//! Finds the rate at which an upstream takes calls.
//!
//! Calls go out as fast as they come until the upstream refuses some. The rate then drops to just
//! below what the upstream accepted, and creeps up again. A limit that is not worded as one is
//! recognized by the share of calls that are refused.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

const SECOND: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// After a refusal, calls are held back for this long while those in flight are answered.
const SETTLING: Duration = Duration::from_millis(250);
/// A limit that counts by seconds goes on refusing for a while, which is no reason to drop further.
const QUIET: Duration = Duration::from_millis(1500);
/// The rate never drops below this many calls a second.
const MIN_RATE: f64 = 0.5;
/// A first refusal says little, so it never leads to a lower rate than this.
const MIN_FIRST_RATE: f64 = 10.0;
/// The rate grows by a twentieth each second for this long. After that it grows by half each
/// second, and after `FORGETTING` there is no limit again.
const CAUTION: Duration = Duration::from_secs(10);
const FORGETTING: Duration = Duration::from_secs(60);
/// Refusals in other words count as a limit if this many come within a second, and they are at
/// least a fifth of the answers.
const MIN_REFUSALS: usize = 3;

pub struct Pacer {
    /// The most calls a second that the operator allows.
    cap: Option<f64>,
    found: Option<Found>,
    /// When a call was sent whose refusal is about to lower the rate.
    limited_at: Option<Instant>,
    /// No call is sent before this time.
    next: Instant,
    /// The end of the last pause.
    paused_until: Instant,
    /// When each recently accepted or refused call was sent.
    accepted: VecDeque<Instant>,
    refused: VecDeque<Instant>,
}

#[derive(Clone, Copy)]
struct Found {
    rate: f64,
    at: Instant,
}

impl Pacer {
    pub fn new(cap: Option<f64>) -> Self {
        Self {
            cap,
            found: None,
            limited_at: None,
            next: Instant::now(),
            paused_until: Instant::now(),
            accepted: VecDeque::new(),
            refused: VecDeque::new(),
        }
    }

    /// The calls a second that may be sent now, or `None` if no limit is known.
    pub fn rate(&self) -> Option<f64> {
        let found = self.found.filter(|found| found.at.elapsed() < FORGETTING).map(|found| {
            let age = found.at.elapsed();
            let [slow, fast] =
                [age.min(CAUTION), age.saturating_sub(CAUTION)].map(|it| it.as_secs_f64());
            found.rate * 1.05f64.powf(slow) * 1.5f64.powf(fast)
        });
        [found, self.cap].into_iter().flatten().reduce(f64::min)
    }

    /// Returns how many calls may be sent at once now, or else when to ask again.
    pub fn allowance(&mut self) -> Result<usize, Instant> {
        if self.next > Instant::now() {
            return Err(self.next);
        }
        if let Some(limited_at) = self.limited_at.take() {
            let taken = self.accepted.iter().filter(|at| **at + SECOND > limited_at).count() as f64;
            let rate = match self.rate() {
                Some(old) => taken.min(old).max(old / 2.0) * 0.9,
                None => (taken * 0.9).max(MIN_FIRST_RATE),
            };
            self.found = Some(Found { rate: rate.max(MIN_RATE), at: Instant::now() });
        }
        Ok(self.rate().map_or(usize::MAX, |rate| (rate / 10.0).max(1.0) as usize))
    }

    /// Records that calls are being sent.
    pub fn spend(&mut self, calls: usize) {
        if let Some(rate) = self.rate() {
            // A timer wakes a little late, and at a high rate that time must not be lost.
            let now = Instant::now();
            let start = self.next.max(now.checked_sub(Duration::from_millis(2)).unwrap_or(now));
            self.next = start + Duration::from_secs_f64(calls as f64 / rate);
        }
    }

    /// Holds back every call for a time.
    pub fn pause(&mut self, time: Duration) {
        self.paused_until = self.paused_until.max(Instant::now() + time.min(MAX_PAUSE));
        self.next = self.next.max(self.paused_until);
    }

    pub fn is_paused_for(&self, time: Duration) -> bool {
        self.paused_until > Instant::now() + time
    }

    pub fn was_just_lowered(&self) -> bool {
        self.limited_at.is_some() || self.found.is_some_and(|found| found.at.elapsed() < CAUTION)
    }

    pub fn note_accepted(&mut self, sent_at: Instant) {
        remember(&mut self.accepted, sent_at, 2 * SECOND);
    }

    /// Records a refusal that does not say whether a limit is its cause.
    pub fn note_refused(&mut self, sent_at: Instant) {
        remember(&mut self.refused, sent_at, SECOND);
        let accepted = self.accepted.iter().filter(|at| **at + SECOND > sent_at).count();
        // An upstream that accepts nothing is broken, and slowing down would only delay its return.
        if accepted > 0 && self.refused.len() >= MIN_REFUSALS.max(accepted / 4) {
            self.note_limited(sent_at);
        }
    }

    pub fn note_limited(&mut self, sent_at: Instant) {
        if self.limited_at.is_none() && self.found.is_none_or(|found| sent_at > found.at + QUIET) {
            self.limited_at = Some(sent_at);
            self.pause(SETTLING);
        }
    }
}

fn remember(times: &mut VecDeque<Instant>, sent_at: Instant, span: Duration) {
    while times.pop_front_if(|at| *at + span < sent_at).is_some() {}
    times.push_back(sent_at);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends for two minutes to an upstream that takes `limit` calls in each second, with a round
    /// trip for each call. Returns the shares of the limit that were used and of the calls that
    /// were refused.
    async fn simulate(mut pacer: Pacer, limit: u64, refuse: fn(&mut Pacer, Instant)) -> [f64; 2] {
        let start = Instant::now();
        let mut seconds = [0; 120];
        while let Some(count) = seconds.get_mut(start.elapsed().as_secs() as usize) {
            match pacer.allowance() {
                Err(until) => tokio::time::sleep_until(until).await,
                Ok(allowed) => {
                    let calls = allowed.min(16);
                    pacer.spend(calls);
                    for _ in 0..calls {
                        *count += 1;
                        let note = if *count <= limit { Pacer::note_accepted } else { refuse };
                        note(&mut pacer, Instant::now());
                    }
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
            }
        }
        let accepted: u64 = seconds.iter().map(|count| limit.min(*count)).sum();
        let sent: u64 = seconds.iter().sum();
        [accepted as f64 / (120 * limit) as f64, 1.0 - accepted as f64 / sent as f64]
    }

    #[tokio::test(start_paused = true)]
    async fn the_rate_settles_near_the_limit_whatever_its_wording() {
        for limit in [5, 15, 100, 1000] {
            for refuse in [Pacer::note_limited, Pacer::note_refused] {
                let [used, refused] = simulate(Pacer::new(None), limit, refuse).await;
                assert!(used > 0.75 && refused < 0.2, "at {limit}: {used} used, {refused} refused");
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_cap_below_the_limit_is_never_refused() {
        let [used, refused] = simulate(Pacer::new(Some(10.0)), 11, Pacer::note_limited).await;
        assert!(used > 0.89 && refused == 0.0, "{used} used, {refused} refused");
    }

    #[tokio::test(start_paused = true)]
    async fn a_longer_retry_after_is_cut_to_the_limit() {
        let mut pacer = Pacer::new(None);
        pacer.pause(Duration::from_secs(301));
        assert_eq!(pacer.allowance(), Err(Instant::now() + Duration::from_secs(300)));
    }
}
