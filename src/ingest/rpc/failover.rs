//! Chooses the upstream that a live source follows.
//!
//! The first in the list is preferred. Another takes over when that one is down or suspended, or
//! when it has had a new block for a while that the first has not brought. The source goes back once
//! an earlier one is well and level again.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    health::{Finality, FinalityTimes, Health},
    pool::Pool,
};
use crate::{block::BlockRef, store::StoreError};

/// How long after its next poll the active upstream may take to bring a block that another has.
const GRACE: Duration = Duration::from_secs(1);

/// At the start, finality waits this long for the upstreams that have yet to give theirs.
const FIRST_ANSWER_TIME: Duration = Duration::from_secs(10);
/// An empty chain starts at most this far below the active upstream's finalized block, because some
/// nodes call the genesis block finalized when they know no better.
const MAX_START_DEPTH: u64 = 10_000;
/// An upstream's finalized block counts for this long after it was given, so that a moment's
/// failure does not leave finality to another alone.
const ANSWER_LIFE: Duration = Duration::from_secs(20);
/// A standby's finalized block stops counting once it has not moved for this long.
const STUCK_TIME: Duration = Duration::from_secs(1800);

/// What has been seen of one upstream's heads.
#[derive(Clone, Default)]
struct Track {
    /// How many of its reports have been looked at.
    reports: u64,
    /// The stored head's number at its last report.
    ours_then: u64,
    /// The head in its last report.
    head: Option<BlockRef>,
    /// The highest number that it has reported.
    highest: u64,
    /// A block that it reported and that is not stored, and since when.
    ahead: Option<(BlockRef, Instant)>,
    /// Whether its chain leaves out a block that is stored as final.
    contradicts: bool,
}

pub struct Failover {
    pool: Arc<Pool>,
    tracks: Vec<Track>,
    active: Option<usize>,
    /// The upstream that the active one has just replaced for being slow.
    overtaken: Option<usize>,
    started: Instant,
}

impl Failover {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self {
            tracks: vec![Track::default(); pool.nodes.len()],
            pool,
            active: None,
            overtaken: None,
            started: Instant::now(),
        }
    }

    /// Returns the place of the upstream to follow now, or `None` if all are down. While the active
    /// one has more blocks to bring, as `is_catching_up` says, none is ahead of it.
    pub fn choose(&mut self, is_catching_up: bool) -> Result<Option<usize>, StoreError> {
        let all: Vec<_> = self.pool.nodes.iter().map(|node| node.health.lock().clone()).collect();
        let ours = self.pool.chain.state().meta.head().map(|head| head.id.clone());
        if let Some(ours) = ours.as_ref().filter(|_| all.len() > 1) {
            (0..all.len()).try_for_each(|index| self.track(index, &all[index], ours))?;
        }
        let up = (0..all.len()).filter(|it| all[*it].is_up() && all[*it].head.is_some());
        let well = up.clone().filter(|it| all[*it].suspended_until().is_none());
        let level = all.iter().map(|health| self.is_level(health, &all, ours.as_ref()));
        let level = level.collect::<Result<Vec<_>, _>>()?;
        let is_level = |index: &usize| level[*index];
        let patience = GRACE + self.pool.options.poll_interval.min(GRACE);
        let is_ahead = |index: &usize| {
            self.tracks[*index].ahead.as_ref().is_some_and(|(_, since)| since.elapsed() > patience)
        };

        let chosen = match self
            .active
            .filter(|active| ours.is_some() && well.clone().any(|it| it == *active))
        {
            Some(active) => {
                let ahead =
                    well.clone().filter(|it| *it != active && !is_catching_up).find(is_ahead);
                self.overtaken = ahead.and(Some(active));
                ahead.or(well.take_while(|it| *it < active).find(is_level)).or(Some(active))
            }
            None => (well.clone().find(is_level).or(well.clone().find(|it| !all[*it].is_lagging)))
                .or(up.min_by_key(|it| (all[*it].is_lagging, all[*it].suspended_until()))),
        };
        if chosen != self.active {
            self.switch(chosen);
        }
        Ok(chosen)
    }

    /// Whether an upstream is on the stored head or beyond it. For an empty chain, it must have got
    /// as far as the chain would start.
    fn is_level(
        &self,
        health: &Health,
        all: &[Health],
        ours: Option<&BlockRef>,
    ) -> Result<bool, StoreError> {
        let Some(head) = &health.head else { return Ok(false) };
        let Some(ours) = ours else {
            let finalized =
                all.iter().filter(|it| it.is_up()).filter_map(|it| Some(it.finalized()?.number));
            return Ok(Some(head.number) >= self.pool.options.from_block.or(finalized.max()));
        };
        let is_beyond = head.number > ours.number && !health.is_lagging;
        Ok(head == ours || is_beyond && self.pool.chain.snapshot()?.block(head)?.is_none())
    }

    fn track(&mut self, index: usize, health: &Health, ours: &BlockRef) -> Result<(), StoreError> {
        let snapshot = self.pool.chain.snapshot()?;
        let track = &mut self.tracks[index];
        if let Some((block, _)) = &track.ahead
            && (block.number < ours.number || snapshot.block(block)?.is_some())
        {
            track.ahead = None;
        }
        let Some(head) = health.head.as_ref().filter(|_| health.reports > track.reports) else {
            return Ok(());
        };
        track.reports = health.reports;
        track.highest = track.highest.max(head.number);
        track.contradicts &= !snapshot.is_canonical(head)?;
        let is_lagging =
            head.number < std::mem::replace(&mut track.ours_then, ours.number).min(ours.number);
        self.pool.nodes[index].health.lock().is_lagging = is_lagging && self.active != Some(index);
        // Another block at our height is news only from one that had ours before.
        let has_left_ours = track.head.replace(head.clone()).as_ref() == Some(ours);
        let is_news = head.number > ours.number || head.number == ours.number && has_left_ours;
        if track.ahead.is_none() && is_news && snapshot.block(head)?.is_none() {
            track.ahead = Some((head.clone(), Instant::now()));
        }
        Ok(())
    }

    fn switch(&mut self, chosen: Option<usize>) {
        for (index, node) in self.pool.nodes.iter().enumerate() {
            node.health.lock().is_active = chosen == Some(index);
        }
        if let Some(index) = chosen {
            let node = &self.pool.nodes[index];
            self.tracks[index].ahead = None;
            node.wake.notify_one();
            if self.pool.nodes.len() > 1 {
                tracing::info!(chain = self.pool.chain.name(), "following {}", node.endpoint());
            }
        }
        self.active = chosen;
    }

    /// Records whether a step has moved the head. If the active upstream has only just taken over,
    /// that shows whether the old one was slow or the new one has claimed a block that it lacks.
    pub fn note_step(&mut self, has_moved: bool) {
        let Some(overtaken) = self.overtaken.take() else { return };
        let (index, cause) = match (has_moved, self.active) {
            (false, Some(active)) => (active, "it did not bring the head that it reported"),
            _ => (overtaken, "it lags behind another upstream"),
        };
        let node = &self.pool.nodes[index];
        self.pool.suspend(node, &node.failure(cause));
    }

    /// Whether an upstream whose head is below the stored one may have gone back, and is not only
    /// behind. `is_prefix` says that its head is a canonical block.
    pub fn may_go_back(&self, index: usize, ours: &BlockRef, is_prefix: bool) -> bool {
        let all: Vec<_> = self.pool.nodes.iter().map(|node| node.health.lock().clone()).collect();
        let mut heads = all.iter().filter(|it| it.is_up()).filter_map(|it| it.head.as_ref());
        match self.tracks[index].highest >= ours.number {
            _ if all.len() == 1 => true,
            true => !is_prefix || heads.all(|head| head != ours),
            // An upstream that is down may be the one that has our head.
            false => {
                heads.all(|head| head.number < ours.number)
                    && (!is_prefix || all.iter().all(Health::is_up))
            }
        }
    }

    /// Records that an upstream's chain leaves out a final block. Returns whether all do.
    pub fn note_contradiction(&mut self, index: usize) -> bool {
        self.tracks[index].contradicts = true;
        self.tracks.iter().all(|track| track.contradicts)
    }

    /// Whether the source has just started, and an upstream has yet to give its finalized block.
    pub fn awaits_finality(&self) -> bool {
        let mut all = self.pool.nodes.iter().map(|node| node.health.lock());
        self.started.elapsed() < FIRST_ANSWER_TIME
            && all.any(|it| {
                it.is_up() && matches!(it.finality, Finality::NotAsked | Finality::Refused(_))
            })
    }

    /// Returns where an empty chain starts, if the active upstream has finalized block `own`. No
    /// reorg can go below the first block, so an upstream that is as far and has finalized less is
    /// believed.
    pub fn start(&self, own: u64) -> u64 {
        let all = self.pool.nodes.iter().map(|node| node.health.lock());
        let level =
            all.filter(|it| it.is_up() && it.head.as_ref().is_some_and(|it| it.number >= own));
        let lowest = level.filter_map(|it| Some(it.finalized()?.number)).min();
        lowest.unwrap_or(own).clamp(own.saturating_sub(MAX_START_DEPTH), own)
    }

    /// Returns the lowest finalized block of the upstreams that are in step, because finality cannot
    /// be taken back if one of them is wrong.
    pub fn finalized(&self) -> Result<Option<BlockRef>, StoreError> {
        if self.awaits_finality() {
            return Ok(None);
        }
        let mut own = None;
        let mut others = Vec::new();
        for health in self.pool.nodes.iter().map(|node| node.health.lock()) {
            let is_current = |it: FinalityTimes| {
                it.answered.elapsed() < ANSWER_LIFE && it.moved.elapsed() < STUCK_TIME
            };
            if health.is_active {
                own = health.finalized().cloned();
            } else if !health.is_lagging
                && health.mismatch.is_none()
                && health.finality_times.is_some_and(is_current)
            {
                others.extend(health.finalized().cloned());
            }
        }
        others.retain(|block| own.as_ref().is_none_or(|own| block.number < own.number));
        others.sort();
        for block in others {
            // A standby may name a block of another branch, which must not be adopted.
            let snapshot = self.pool.chain.snapshot()?;
            let is_stored = snapshot.meta.contiguous_range_at(block.number).is_some();
            if snapshot.is_canonical(&block)? || own.is_some() && !is_stored {
                return Ok(Some(block));
            }
        }
        Ok(own)
    }
}
