//! Subscriptions: durable cursors over sets of streams, which wake a worker when there is more.
//!
//! Pending work is never stored. It is the difference between a stream's tail and what was
//! acknowledged, so it is found again after any crash. As with streams, changes are decided in
//! memory and queued under a lock, and nobody is answered or woken until they are durable.

mod dispatch;
mod error;
mod glob;
mod guard;
mod lease;
mod links;
mod signing;
mod subscription;
#[cfg(test)]
mod tests;
mod webhook;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
};

use tokio::sync::{Mutex, MutexGuard};

pub use self::{
    error::SubscriptionError,
    glob::check_pattern,
    lease::{Ack, Fence},
    links::LinkView,
    signing::Signer,
    subscription::Description,
};
use self::{links::Links, subscription::Subscription, webhook::Sender};
use super::{StreamPath, StreamState, Streams};
use crate::store::{
    Batch, Direction, Read, StoreError, WriteHandle, blocking,
    kv::{DeliveryKey, LinkKey, SubscriptionConfig, SubscriptionKey, SubscriptionRecord, Target},
};

const MAX_SUBSCRIPTIONS: usize = 1000;

type Registry = BTreeMap<Arc<str>, Subscription>;

/// All subscriptions of a node.
pub struct Subscriptions {
    streams: Arc<Streams>,
    /// This lock is held across reads of the store, but never across a sync.
    registry: Mutex<Registry>,
    signer: Signer,
    sender: Sender,
}

/// The locked registry, up to date with every stream, and the batch that its changes go in.
struct Session<'a> {
    owner: &'a Subscriptions,
    registry: MutexGuard<'a, Registry>,
    batch: Batch,
}

impl Subscriptions {
    /// Loads the stored subscriptions. Call it before any stream is written. It blocks the thread.
    ///
    /// Webhooks may go to loopback addresses only with `allow_loopback`. If `root_url` is given, it
    /// replaces the one that each subscription was made with.
    pub fn load(
        streams: Arc<Streams>,
        allow_loopback: bool,
        root_url: Option<&str>,
    ) -> Result<Arc<Self>, StoreError> {
        let signer = Signer::load(&streams.store)?;
        let snapshot = streams.store.snapshot();
        let mut registry = Registry::new();
        let mut batch = Batch::default();
        for mut record in snapshot.scan(SubscriptionKey::ALL, Direction::Up, usize::MAX)? {
            record.root_url = root_url.map_or(record.root_url, str::to_owned);
            let delivery = snapshot.get(&DeliveryKey(&record.id))?.unwrap_or_default();
            let links = Links::load(&snapshot, &record, &mut batch)?;
            registry.insert(record.id.clone(), Subscription::new(record, delivery, links));
        }
        drop(snapshot);
        streams.store.commit(batch)?;
        streams.changes.wanted.store(!registry.is_empty(), Ordering::SeqCst);
        let registry = Mutex::new(registry);
        let sender = Sender::new(allow_loopback);
        Ok(Arc::new(Self { streams, registry, signer, sender }))
    }

    pub fn signer(&self) -> &Signer {
        &self.signer
    }

    /// Returns the subscription, and whether this request created it. Streams that exist already
    /// are linked at their tails.
    pub async fn create(
        &self,
        id: &str,
        config: SubscriptionConfig,
        root_url: String,
    ) -> Result<(Description, bool), SubscriptionError> {
        if let Target::Webhook(url) = &config.target {
            self.sender.check(url)?;
        }
        let registry = self.registry.lock().await;
        let mut fresh = None;
        if !registry.contains_key(id) && registry.len() < MAX_SUBSCRIPTIONS {
            // From here on, whatever the scan misses arrives as an update.
            self.streams.changes.wanted.store(true, Ordering::SeqCst);
            let created_at = self.streams.clock.now();
            let record = SubscriptionRecord {
                id: id.into(),
                config: config.clone(),
                created_at,
                root_url: root_url.clone(),
            };
            let store = self.streams.store.clone();
            fresh = Some(
                blocking(move || Links::find(&store.snapshot(), &record).map(|l| (record, l)))
                    .await?,
            );
        }

        let mut session = Session { owner: self, registry, batch: Batch::default() };
        let created = fresh.is_some();
        if let Some((record, links)) = fresh {
            session.batch.put(&SubscriptionKey(id), &record);
            links.save_all(&mut session.batch);
            session
                .registry
                .insert(id.into(), Subscription::new(record, Default::default(), links));
        }
        session.catch_up();
        let outcome = match session.registry.get_mut(id) {
            None => Err(SubscriptionError::TooMany("subscriptions", MAX_SUBSCRIPTIONS)),
            Some(found) if found.record.config != config => Err(SubscriptionError::Differs),
            Some(found) => {
                // The node may have moved since the subscription was made.
                if found.record.root_url != root_url {
                    found.record.root_url = root_url;
                    session.batch.put(&SubscriptionKey(id), &found.record);
                }
                Ok((found.describe(), created))
            }
        };
        session.finish(outcome).await
    }

    pub async fn describe(&self, id: &str) -> Result<Description, SubscriptionError> {
        self.with(id, |subscription, _| Ok(subscription.describe())).await
    }

    /// Deletes a subscription. It succeeds even if there is none with this id.
    pub async fn delete(&self, id: &str) -> Result<(), SubscriptionError> {
        let mut session = self.session().await;
        if session.registry.remove(id).is_some() {
            session.batch.delete(&SubscriptionKey(id));
            session.batch.delete(&DeliveryKey(id));
            session.batch.delete_range(&LinkKey::all_of(id));
        }
        session.finish(Ok(())).await
    }

    /// Links streams by name, at their tails.
    pub async fn link(&self, id: &str, paths: Vec<StreamPath>) -> Result<(), SubscriptionError> {
        let registry = self.registry.lock().await;
        let store = self.streams.store.clone();
        let look_up = move || {
            let snapshot = store.snapshot();
            let with_state = |path| Ok((links::look_up(&snapshot, &path)?, path));
            paths
                .into_iter()
                .map(with_state)
                .collect::<Result<Vec<(Option<StreamState>, _)>, StoreError>>()
        };
        let found = blocking(look_up).await?;
        let mut session = Session { owner: self, registry, batch: Batch::default() };
        let outcome = session.on(id, |subscription, batch| subscription.links.add(found, batch));
        session.catch_up();
        session.finish(outcome).await
    }

    pub async fn unlink(&self, id: &str, path: &StreamPath) -> Result<(), SubscriptionError> {
        self.with(id, |subscription, batch| {
            subscription.links.remove(path, batch);
            Ok(())
        })
        .await
    }

    async fn with<T>(
        &self,
        id: &str,
        act: impl FnOnce(&mut Subscription, &mut Batch) -> Result<T, SubscriptionError>,
    ) -> Result<T, SubscriptionError> {
        let mut session = self.session().await;
        let outcome = session.on(id, act);
        session.finish(outcome).await
    }

    async fn session(&self) -> Session<'_> {
        let registry = self.registry.lock().await;
        let mut session = Session { owner: self, registry, batch: Batch::default() };
        session.catch_up();
        session
    }
}

impl Session<'_> {
    /// Applies the changes to streams that have become durable since the last call.
    fn catch_up(&mut self) {
        for (path, update) in self.owner.streams.changes.take() {
            for subscription in self.registry.values_mut() {
                subscription.links.apply(&path, &update, &mut self.batch);
            }
        }
    }

    fn on<T>(
        &mut self,
        id: &str,
        act: impl FnOnce(&mut Subscription, &mut Batch) -> Result<T, SubscriptionError>,
    ) -> Result<T, SubscriptionError> {
        let subscription = self.registry.get_mut(id).ok_or(SubscriptionError::NotFound)?;
        subscription.drop_lapsed_lease(self.owner.streams.clock.now());
        let outcome = act(subscription, &mut self.batch);
        subscription.save(&mut self.batch);
        outcome
    }

    /// Queues the batch and unlocks the registry. Even an empty batch is queued, because an answer
    /// may depend on earlier changes that are not durable yet.
    fn submit(self) -> WriteHandle {
        let streams = &self.owner.streams;
        streams.changes.wanted.store(!self.registry.is_empty(), Ordering::SeqCst);
        streams.store.enqueue(self.batch, || {})
    }

    async fn finish<T>(
        self,
        outcome: Result<T, SubscriptionError>,
    ) -> Result<T, SubscriptionError> {
        self.owner.streams.changes.arrived.notify_one();
        self.submit().durable().await?;
        outcome
    }
}
