//! The subscriptions in memory, with their index and their schedule.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use super::{glob, index::Index, links::Links, schedule::Schedule, subscription::Subscription};
use crate::{
    store::{
        Batch, Direction, Read, Snapshot, StoreError,
        kv::{DeliveryKey, SubscriptionKey},
    },
    streams::{StreamPath, StreamState, change::Update, list::streams_under},
};

#[derive(Default)]
pub struct Registry {
    pub all: HashMap<Arc<str>, Subscription>,
    pub index: Index,
    pub schedule: Schedule,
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

    pub fn insert(&mut self, mut subscription: Subscription, now: u64) {
        let id = subscription.record.id.clone();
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
