//! Chooses the upstream that a live source follows.
//!
//! The first in the list is preferred. Another takes over when that one is down or suspended, or
//! when it has had a new block for a while that the first has not brought. The source goes back once
//! an earlier one is well and level again.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    health::{Finality, Health},
    node::Node,
    pool::Pool,
};
use crate::{block::BlockRef, store::StoreError};

/// How long after its next poll the active upstream may take to bring a block that another has.
const GRACE: Duration = Duration::from_secs(1);

/// What has been seen of one upstream's heads.
#[derive(Clone, Default)]
struct Track {
    /// How many of its reports have been looked at.
    reports: u64,
    /// The stored head's number at its last report.
    ours_then: u64,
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
}

impl Failover {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self {
            tracks: vec![Track::default(); pool.nodes.len()],
            pool,
            active: None,
            overtaken: None,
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
        let is_level = |index: &usize| match (&all[*index].head, &ours) {
            (Some(head), Some(ours)) => {
                head == ours || head.number > ours.number && !all[*index].is_lagging
            }
            _ => true,
        };
        let patience = GRACE + self.pool.options.poll_interval.min(GRACE);
        let is_ahead = |index: &usize| {
            self.tracks[*index].ahead.as_ref().is_some_and(|(_, since)| since.elapsed() > patience)
        };

        let chosen = match self.active.filter(|active| well.clone().any(|it| it == *active)) {
            Some(active) => {
                let ahead =
                    well.clone().filter(|it| *it != active && !is_catching_up).find(is_ahead);
                self.overtaken = ahead.and(Some(active));
                ahead.or(well.take_while(|it| *it < active).find(is_level)).or(Some(active))
            }
            None => (well.clone().find(is_level).or(well.filter(|it| !all[*it].is_lagging).next()))
                .or(up.min_by_key(|it| (all[*it].is_lagging, all[*it].suspended_until()))),
        };
        if chosen != self.active {
            self.switch(chosen);
        }
        Ok(chosen)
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
        if track.ahead.is_none() && head.number >= ours.number && snapshot.block(head)?.is_none() {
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

    /// Whether a head below the stored one may be a rollback. An upstream that never got as high is
    /// only behind, unless every upstream is lower too.
    pub fn may_roll_back(&self, index: usize, ours: u64) -> bool {
        let is_lower = |node: &Node| {
            let health = node.health.lock();
            health.is_up() && health.head.as_ref().is_some_and(|head| head.number < ours)
        };
        self.pool.nodes.len() == 1
            || self.tracks[index].highest >= ours
            || self.pool.nodes.iter().all(is_lower)
    }

    /// Records that an upstream's chain leaves out a final block. Returns whether all do.
    pub fn note_contradiction(&mut self, index: usize) -> bool {
        self.tracks[index].contradicts = true;
        self.tracks.iter().all(|track| track.contradicts)
    }

    /// Returns the lowest finalized block of the upstreams that are well, because finality cannot
    /// be taken back if one of them is wrong.
    pub fn finalized(&self) -> Result<Option<BlockRef>, StoreError> {
        let mut blocks = Vec::new();
        for health in self.pool.nodes.iter().map(|node| node.health.lock()) {
            let is_well =
                health.is_up() && !health.is_lagging && health.suspended_until().is_none();
            if let (Finality::At(block), true) = (&health.finality, is_well || health.is_active) {
                blocks.push(block.clone());
            }
        }
        blocks.sort();
        if blocks.len() > 1 {
            // One that names a block of another branch must not hold finality back.
            let snapshot = self.pool.chain.snapshot()?;
            for block in &blocks {
                if snapshot.meta.contiguous_range_at(block.number).is_none()
                    || snapshot.is_canonical(block)?
                {
                    return Ok(Some(block.clone()));
                }
            }
        }
        Ok(blocks.into_iter().next())
    }
}
