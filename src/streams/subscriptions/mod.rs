//! Subscriptions: durable cursors over sets of streams, which wake a worker when there is more.
//!
//! Pending work is never stored. It is the difference between a stream's tail and what was
//! acknowledged, so it is found again after any crash. As with streams, changes are decided in
//! memory and queued under a lock, and nobody is answered or woken until they are durable.
//!
//! `caller` is the prefixes that a request's key reaches. They must cover those of the key that made the
//! subscription.

mod dispatch;
mod error;
mod glob;
mod guard;
mod index;
mod lease;
mod links;
mod registry;
mod schedule;
mod signing;
mod subscription;
#[cfg(test)]
mod tests;
mod webhook;

use std::sync::{Arc, atomic::Ordering};

use tokio::sync::{Mutex, MutexGuard};

pub use self::{
    error::SubscriptionError,
    glob::check_pattern,
    guard::{Targets, check_network},
    lease::{Ack, Fence},
    links::LinkView,
    signing::Signer,
    subscription::Description,
};
use self::{links::Links, registry::Registry, subscription::Subscription, webhook::Sender};
use super::{StreamPath, StreamState, Streams};
use crate::prefix::Prefix;
use crate::store::{
    Batch, StoreError, WriteHandle, blocking,
    kv::{SubscriptionConfig, SubscriptionKey, SubscriptionRecord, Target},
};

#[derive(Debug, Clone)]
pub struct Options {
    pub max_subscriptions: usize,
    pub targets: Targets,
}

/// All subscriptions of a node.
pub struct Subscriptions {
    streams: Arc<Streams>,
    max_subscriptions: usize,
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
    /// If `root_url` is given, it replaces the one that each subscription was made with.
    pub fn load(
        streams: Arc<Streams>,
        options: Options,
        root_url: Option<&str>,
    ) -> Result<Arc<Self>, StoreError> {
        let Options { max_subscriptions, targets } = options;
        let signer = Signer::load(&streams.store)?;
        let mut batch = Batch::default();
        let now = streams.clock.now();
        let registry = Registry::load(&streams.store.snapshot(), root_url, now, &mut batch)?;
        streams.store.commit(batch)?;
        streams.changes.wanted.store(!registry.all.is_empty(), Ordering::SeqCst);
        let registry = Mutex::new(registry);
        let sender = Sender::new(targets);
        Ok(Arc::new(Self { streams, max_subscriptions, registry, signer, sender }))
    }

    pub fn signer(&self) -> &Signer {
        &self.signer
    }

    /// Returns the subscription, and whether this request created it. Streams that exist already
    /// are linked at their tails.
    pub async fn create(
        &self,
        id: &str,
        caller: &[Prefix],
        config: SubscriptionConfig,
        root_url: String,
    ) -> Result<(Description, bool), SubscriptionError> {
        if let Target::Webhook(url) = &config.target {
            self.sender.check(url)?;
        }
        let registry = self.registry.lock().await;
        let mut fresh = None;
        if !registry.all.contains_key(id) {
            registry.check_room(caller, self.max_subscriptions)?;
            registry.check_room_for_named(config.streams.len())?;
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
            let within = caller.to_vec();
            fresh = Some(
                blocking(move || {
                    Links::find(&store.snapshot(), &record, within).map(|l| (record, l))
                })
                .await?,
            );
        }

        let mut session = Session { owner: self, registry, batch: Batch::default() };
        let created = fresh.is_some();
        if let Some((record, links)) = fresh {
            session.batch.put(&SubscriptionKey(id), &record);
            links.save_all(&mut session.batch);
            let now = record.created_at;
            session.registry.insert(Subscription::new(record, Default::default(), links), now);
        }
        session.catch_up();
        let outcome = match session.registry.all.get_mut(id) {
            None => Err(SubscriptionError::NotFound),
            Some(found) if found.links.check_owner(caller).is_err() => {
                Err(SubscriptionError::OtherOwner)
            }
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

    pub async fn describe(
        &self,
        id: &str,
        caller: &[Prefix],
    ) -> Result<Description, SubscriptionError> {
        self.with(id, caller, |subscription, _| Ok(subscription.describe())).await
    }

    /// Deletes a subscription. It succeeds even if there is none with this id.
    pub async fn delete(&self, id: &str, caller: &[Prefix]) -> Result<(), SubscriptionError> {
        let mut session = self.session().await;
        let outcome =
            session.registry.all.get(id).map_or(Ok(()), |it| it.links.check_owner(caller));
        if outcome.is_ok() {
            session.registry.remove(id, &mut session.batch);
        }
        session.finish(outcome).await
    }

    /// Links streams by name, at their tails.
    pub async fn link(
        &self,
        id: &str,
        caller: &[Prefix],
        paths: Vec<StreamPath>,
    ) -> Result<(), SubscriptionError> {
        let registry = self.registry.lock().await;
        registry.check_room_for_named(paths.len())?;
        let store = self.streams.store.clone();
        let named = paths.clone();
        let look_up = move || {
            let snapshot = store.snapshot();
            let with_state = |path| Ok((links::look_up(&snapshot, &path)?, path));
            named
                .into_iter()
                .map(with_state)
                .collect::<Result<Vec<(Option<StreamState>, _)>, StoreError>>()
        };
        let found = blocking(look_up).await?;
        let mut session = Session { owner: self, registry, batch: Batch::default() };
        let outcome =
            session.on(id, caller, |subscription, batch| subscription.links.add(found, batch));
        if outcome.is_ok() {
            let id = id.into();
            paths.iter().for_each(|path| session.registry.index.add_path(path.as_str(), &id));
        }
        session.catch_up();
        session.finish(outcome).await
    }

    pub async fn unlink(
        &self,
        id: &str,
        caller: &[Prefix],
        path: &StreamPath,
    ) -> Result<(), SubscriptionError> {
        let mut session = self.session().await;
        let outcome = session.on(id, caller, |subscription, batch| {
            subscription.links.remove(path, batch);
            Ok(())
        });
        if outcome.is_ok() {
            session.registry.index.remove_path(path.as_str(), id);
        }
        session.finish(outcome).await
    }

    async fn with<T>(
        &self,
        id: &str,
        caller: &[Prefix],
        act: impl FnOnce(&mut Subscription, &mut Batch) -> Result<T, SubscriptionError>,
    ) -> Result<T, SubscriptionError> {
        let mut session = self.session().await;
        let outcome = session.on(id, caller, act);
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
        let now = self.owner.streams.clock.now();
        for (path, update) in self.owner.streams.changes.take() {
            self.registry.apply(&path, &update, now, &mut self.batch);
        }
    }

    fn on<T>(
        &mut self,
        id: &str,
        caller: &[Prefix],
        act: impl FnOnce(&mut Subscription, &mut Batch) -> Result<T, SubscriptionError>,
    ) -> Result<T, SubscriptionError> {
        let now = self.owner.streams.clock.now();
        let Registry { all, schedule, .. } = &mut *self.registry;
        let subscription = all.get_mut(id).ok_or(SubscriptionError::NotFound)?;
        subscription.links.check_owner(caller)?;
        subscription.drop_lapsed_lease(now);
        let outcome = act(subscription, &mut self.batch);
        subscription.save(&mut self.batch);
        schedule.update(subscription, now);
        outcome
    }

    /// Queues the batch and unlocks the registry. Even an empty batch is queued, because an answer
    /// may depend on earlier changes that are not durable yet.
    fn submit(mut self) -> WriteHandle {
        let streams = &self.owner.streams;
        streams.changes.wanted.store(!self.registry.all.is_empty(), Ordering::SeqCst);
        self.batch.follow_streams();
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
