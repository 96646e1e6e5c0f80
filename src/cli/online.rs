//! What the commands that work beside a running node share. They reach it through its control socket.

use std::{
    path::Path,
    sync::{Arc, Weak},
    thread::{self, JoinHandle},
};

use anyhow::Context;
use parking_lot::Mutex;
use reqwest::Response;
use tokio::sync::oneshot;

use super::client::{Client, block_on};
use crate::{
    api::control::{CHECKPOINT, REPORT},
    maintain::jobs::{REPORT_PERIOD, Report},
    progress::Progress,
    store::{CheckpointFolder, Folder},
};

pub fn has_node(folder: &Path) -> bool {
    Folder::holder(folder).is_some_and(|holder| holder.url.is_some())
}

/// Reads the next line of an answer. `rest` holds what has arrived beyond the last one.
pub async fn next_line(response: &mut Response, rest: &mut Vec<u8>) -> anyhow::Result<String> {
    loop {
        if let Some(end) = rest.iter().position(|byte| *byte == b'\n') {
            return Ok(String::from_utf8_lossy(rest.drain(..=end).as_slice()).trim().to_owned());
        }
        rest.extend(response.chunk().await.ok().flatten().context("the node is stopping")?);
    }
}

/// The job that a command is doing now, and its chain.
type Current = Arc<Mutex<(String, Weak<Progress>)>>;

/// A checkpoint of a running node's store. It is removed once this is dropped.
pub struct Checkpoint {
    // It is declared first, so that the node lets go last, and removes the folder at once.
    folder: CheckpointFolder,
    current: Current,
    _keeper: Keeper,
}

/// The thread that keeps the connection, and the sender whose drop ends it.
struct Keeper(Option<(JoinHandle<()>, oneshot::Sender<()>)>);

impl Checkpoint {
    pub fn take(folder: &Path) -> anyhow::Result<Self> {
        let client = Client::control(folder)?;
        let current = Current::default();
        let shown = current.clone();
        let (stop, mut stopped) = oneshot::channel();
        let (answer, name) = crossbeam_channel::bounded(1);
        let keeper = thread::spawn(move || {
            let outcome = block_on(async {
                let mut response = client.post(CHECKPOINT, &()).await?;
                let line = next_line(&mut response, &mut Vec::new()).await?;
                let _ = answer.send(Ok(line));
                loop {
                    let has_ended = tokio::time::timeout(REPORT_PERIOD, &mut stopped).await.is_ok();
                    let (chain, progress) = shown.lock().clone();
                    let report =
                        progress.upgrade().filter(|_| !has_ended).map(|it| Report::of(&chain, &it));
                    // The work goes on if the node has stopped.
                    let body = (std::process::id(), report);
                    let _ = tokio::time::timeout(REPORT_PERIOD, client.post(REPORT, &body)).await;
                    if has_ended {
                        return Ok(());
                    }
                }
            });
            let _ = outcome.map_err(|error| answer.send(Err(error)));
        });
        let keeper = Keeper(Some((keeper, stop)));
        let folder = CheckpointFolder::hold(folder.join(name.recv()??));
        Ok(Self { folder: folder.context("the node is stopping")?, current, _keeper: keeper })
    }

    pub fn path(&self) -> &Path {
        &self.folder.path
    }

    /// Shows a job in the node's status for as long as its progress exists.
    pub fn show(&self, chain: &str, progress: &Arc<Progress>) {
        *self.current.lock() = (chain.to_owned(), Arc::downgrade(progress));
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let Some((keeper, stop)) = self.0.take() {
            drop(stop);
            let _ = keeper.join();
        }
    }
}
