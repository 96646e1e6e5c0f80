//! What is known of an upstream's condition, by the source or backfill that uses it.

use std::time::Duration;

use tokio::time::Instant;

use crate::block::BlockRef;

const FIRST_SUSPENSION: Duration = Duration::from_secs(1);
const MAX_SUSPENSION: Duration = Duration::from_secs(64);
/// An upstream that has done nothing wrong for this long starts again with the first suspension.
const PROBATION: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Default)]
pub struct Health {
    /// The chain id that it reported. It is asked again after every outage.
    pub chain_id: Option<u64>,
    /// Whether its chain id must be asked for again before it is followed further.
    pub is_in_doubt: bool,
    /// Why it does not answer, if it does not.
    pub outage: Option<String>,
    /// Why it is not used although it answers, if it is on another chain.
    pub mismatch: Option<String>,
    pub head: Option<BlockRef>,
    /// How many times it has reported its head, or failed to.
    pub reports: u64,
    pub finality: Finality,
    /// When it last gave a finalized block, and when that was last a new one.
    pub finality_times: Option<FinalityTimes>,
    pub is_lagging: bool,
    /// Whether blocks are taken from it when all is well.
    pub is_active: bool,
    suspension: Option<Suspension>,
}

/// What an upstream says about its finalized block.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Finality {
    #[default]
    NotAsked,
    /// It has refused to say this many times, and has never said.
    Refused(u32),
    /// It knows of no finalized block.
    None,
    At(BlockRef),
}

#[derive(Debug, Clone, Copy)]
pub struct FinalityTimes {
    pub answered: Instant,
    pub moved: Instant,
}

/// A time for which other upstreams are preferred.
#[derive(Debug, Clone)]
struct Suspension {
    cause: String,
    length: Duration,
    until: Instant,
}

impl Health {
    /// Whether it answers, and is on the right chain.
    pub fn is_up(&self) -> bool {
        self.chain_id.is_some() && self.outage.is_none() && self.mismatch.is_none()
    }

    pub fn finalized(&self) -> Option<&BlockRef> {
        if let Finality::At(block) = &self.finality { Some(block) } else { None }
    }

    pub fn set_finalized(&mut self, block: BlockRef) {
        let now = Instant::now();
        let unmoved = self.finality_times.filter(|_| self.finalized() == Some(&block));
        self.finality_times =
            Some(FinalityTimes { answered: now, moved: unmoved.map_or(now, |it| it.moved) });
        self.finality = Finality::At(block);
    }

    /// Returns why it is suspended, if it is.
    pub fn suspension(&self) -> Option<&str> {
        self.suspended_until().and(self.suspension.as_ref()).map(|it| it.cause.as_str())
    }

    pub fn suspended_until(&self) -> Option<Instant> {
        self.suspension.as_ref().map(|it| it.until).filter(|until| *until > Instant::now())
    }

    /// Suspends it for twice as long as the last time. Returns false if it is suspended already.
    pub fn suspend(&mut self, cause: String) -> bool {
        if self.suspended_until().is_some() {
            return false;
        }
        let last = self.suspension.take().filter(|last| last.until.elapsed() < PROBATION);
        let length = last.map_or(FIRST_SUSPENSION, |last| MAX_SUSPENSION.min(last.length * 2));
        self.suspension = Some(Suspension { cause, length, until: Instant::now() + length });
        true
    }
}
