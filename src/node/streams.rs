//! Starts the application streams, after bringing them in step with their archive.

use std::sync::Arc;

use tokio::task::JoinSet;

use super::{NodeOptions, StreamArchiving};
use crate::{
    chain::Chains,
    clock::Clock,
    store::{Store, StoreError, blocking},
    streams::{
        Streams,
        archive::{self, AttachError, StreamArchive},
        subscriptions::Subscriptions,
    },
};

/// Closes the store when it is dropped, unless it is emptied first.
struct Closer<'a>(Option<&'a Store>);

impl Drop for Closer<'_> {
    fn drop(&mut self) {
        self.0.inspect(|store| store.close());
    }
}

pub async fn attach(
    archiving: StreamArchiving,
    store: &Arc<Store>,
    chains: &Chains,
) -> Result<Option<Arc<StreamArchive>>, AttachError> {
    match (archiving, chains.archive_client().cloned()) {
        (StreamArchiving::On(options), Some(client)) => {
            // If the start is abandoned, the thread must not go on writing while the process exits.
            let mut closer = Closer(Some(store));
            let store = store.clone();
            let started = blocking(move || StreamArchive::start(&store, client, options)).await?;
            closer.0.take();
            Ok(Some(started))
        }
        (StreamArchiving::Off, _) => archive::detach(store).map(|()| None),
        _ => archive::notice_unarchived(store).map(|()| None),
    }
}

pub fn start(
    options: &NodeOptions,
    store: &Arc<Store>,
    background_tasks: &mut JoinSet<()>,
) -> Result<(Arc<Streams>, Arc<Subscriptions>), StoreError> {
    let streams = Streams::load(store.clone(), options.streams.clone(), Clock::system())?;
    let root_url = options.durable.public_root();
    let subscriptions =
        Subscriptions::load(streams.clone(), options.subscriptions.clone(), root_url.as_deref())?;
    background_tasks.spawn(streams.clone().keep_tidy());
    background_tasks.spawn(subscriptions.clone().dispatch());
    Ok((streams, subscriptions))
}
