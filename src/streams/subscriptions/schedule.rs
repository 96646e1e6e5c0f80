//! Which subscriptions the dispatcher must look at, and when. An idle one is in neither list.
//!
//! An entry may be out of date or repeated, which costs only a look.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use super::subscription::Subscription;

#[derive(Default)]
pub struct Schedule {
    /// The subscriptions that are due, in the order in which they became so.
    ready: VecDeque<Arc<str>>,
    /// The others, by their time in Unix milliseconds.
    timers: BTreeSet<(u64, Arc<str>)>,
}

impl Schedule {
    /// Makes sure that a subscription is looked at no later than it needs to be.
    pub fn update(&mut self, subscription: &mut Subscription, now: u64) {
        let at = subscription.next_check().map(|at| if at > now { at } else { 0 });
        let Some(at) = at.filter(|at| subscription.scheduled.is_none_or(|old| *at < old)) else {
            return;
        };
        let id = subscription.record.id.clone();
        if let Some(old) = subscription.scheduled.replace(at) {
            self.timers.remove(&(old, id.clone()));
        }
        match at {
            0 => self.ready.push_back(id),
            _ => drop(self.timers.insert((at, id))),
        }
    }

    /// Takes the next subscription that is due.
    pub fn pop(&mut self, now: u64) -> Option<Arc<str>> {
        while self.timers.first().is_some_and(|(at, _)| *at <= now) {
            self.ready.extend(self.timers.pop_first().map(|(_, id)| id));
        }
        self.ready.pop_front()
    }

    /// Returns when the next subscription is due.
    pub fn next_time(&self) -> Option<u64> {
        self.ready.front().map(|_| 0).or(self.timers.first().map(|(at, _)| *at))
    }
}
