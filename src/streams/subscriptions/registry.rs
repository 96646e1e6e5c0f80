//! The subscriptions in memory, with their index and their schedule.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::{
    SubscriptionError, glob, index::Index, links::Links, schedule::Schedule,
    subscription::Subscription,
};
use crate::{
    prefix::Prefix,
    store::{
        Batch, Direction, Read, Snapshot, StoreError,
        kv::{DeliveryKey, SubscriptionKey},
    },
    streams::{StreamPath, StreamState, change::Update, list::streams_under},
};

/// The most streams that all subscriptions together may name. Each is held in memory.
const MAX_NAMED: usize = 10_000_000;
/// The keys with one set of prefixes may make a tenth of a node's subscriptions, or this many.
const MIN_SHARE: usize = 1000;

#[derive(Default)]
pub struct Registry {
    pub all: HashMap<Arc<str>, Subscription>,
    pub index: Index,
    pub schedule: Schedule,
    /// How many subscriptions were made with each set of prefixes.
    by_owner: BTreeMap<Vec<Prefix>, usize>,
}

impl Registry {
    /// Loads the stored subscriptions, and brings them up to date with the streams. If `root_url` is
    /// given, it replaces the one that each was made with.
    pub fn load(
        snapshot: &Snapshot,
        root_url: Option<&str>,
        now: u64,
        batch: &mut Batch,
    ) -> Result<Self, StoreError> {
        let mut registry = Self::default();
        let mut starts = BTreeSet::new();
        for mut record in snapshot.scan(SubscriptionKey::ALL, Direction::Up, usize::MAX)? {
            record.root_url = root_url.map_or(record.root_url, str::to_owned);
            starts.extend(
                record.config.pattern.as_deref().map(|it| glob::literal_prefix(it).to_owned()),
            );
            let delivery = snapshot.get(&DeliveryKey(&record.id))?.unwrap_or_default();
            let links = Links::load(snapshot, &record, batch)?;
            registry.insert(Subscription::new(record, delivery, links), now);
        }
        // A stream that a pattern matches has no stored link until it is acknowledged. However many
        // patterns there are, each stream is read once.
        let mut starts = Vec::from_iter(starts);
        starts.dedup_by(|later, earlier| later.starts_with(&**earlier));
        for start in starts {
            for record in streams_under(snapshot, &start) {
                let record = record?;
                let path = StreamPath::stored(&record.path);
                if !record.deleted && registry.index.candidates(path.as_str()).next().is_some() {
                    let update = Update::Live(StreamState::load(snapshot, record)?);
                    registry.apply(&path, &update, now, batch);
                }
            }
        }
        Ok(registry)
    }

    /// Refuses one more subscription if the node has `most`, or if this owner has had its share.
    pub fn check_room(&self, owner: &[Prefix], most: usize) -> Result<(), SubscriptionError> {
        let share = MIN_SHARE.max(most / 10);
        if self.all.len() >= most {
            Err(SubscriptionError::TooMany("subscriptions", most))
        } else if owner != Prefix::ALL && self.by_owner.get(owner).is_some_and(|it| *it >= share) {
            Err(SubscriptionError::TooMany("subscriptions for a key's prefixes", share))
        } else {
            Ok(())
        }
    }

    pub fn check_room_for_named(&self, more: usize) -> Result<(), SubscriptionError> {
        let full = SubscriptionError::TooMany("explicit streams in all subscriptions", MAX_NAMED);
        (self.index.named_count() + more <= MAX_NAMED).then_some(()).ok_or(full)
    }

    pub fn insert(&mut self, mut subscription: Subscription, now: u64) {
        let id = subscription.record.id.clone();
        *self.by_owner.entry(subscription.links.owner().to_vec()).or_default() += 1;
        if let Some(pattern) = &subscription.record.config.pattern {
            self.index.add_pattern(pattern, &id);
        }
        subscription.links.explicit().for_each(|path| self.index.add_path(path.as_str(), &id));
        self.schedule.update(&mut subscription, now);
        self.all.insert(id, subscription);
    }

    /// Removes a subscription, and adds the deletion of all its records to the batch.
    pub fn remove(&mut self, id: &str, batch: &mut Batch) {
        let Some(subscription) = self.all.remove(id) else { return };
        if let Some((owner, count)) = self.by_owner.remove_entry(subscription.links.owner()) {
            self.by_owner.extend((count > 1).then_some((owner, count - 1)));
        }
        if let Some(pattern) = &subscription.record.config.pattern {
            self.index.remove_pattern(pattern, id);
        }
        subscription.links.explicit().for_each(|path| self.index.remove_path(path.as_str(), id));
        subscription.links.delete_all(batch);
        batch.delete(&SubscriptionKey(id));
        batch.delete(&DeliveryKey(id));
    }

    /// Applies a change to a stream to the subscriptions that it concerns.
    pub(in crate::streams) fn apply(
        &mut self,
        path: &StreamPath,
        update: &Update,
        now: u64,
        batch: &mut Batch,
    ) {
        for id in self.index.candidates(path.as_str()) {
            if let Some(subscription) = self.all.get_mut(id) {
                subscription.links.apply(path, update, batch);
                self.schedule.update(subscription, now);
            }
        }
    }
}
