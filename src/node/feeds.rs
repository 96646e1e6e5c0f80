//! Starts everything that writes to the chains: sources, backfills, retention, indexing,
//! compaction and archiving.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::task::JoinSet;

use super::{ChainOptions, NodeOptions, StartError};
use crate::{
    chain::{ChainWriter, Chains, SetupError, SharedWriter},
    index,
    ingest::{
        Source, SourceKind, SourceOptions, SourceState, SourceStatus,
        backfill::{Job, Task},
        fire::FireOptions,
    },
    maintain::{
        archiving::{self, Archiver},
        compact,
        jobs::Jobs,
        refetch,
    },
    store::kv::RunIndex,
};

/// How long a backfill waits for the first block of a source on stdin. The wait is short because a
/// pipe may stay silent for ever.
const STDIN_HEAD_START: Duration = Duration::from_secs(1);

/// The sources, backfills and archiver of a running node.
#[derive(Default)]
pub struct Feeds {
    pub sources: Vec<Source>,
    /// The status of each chain that has a source, a backfill or upstreams, by the chain's name.
    pub statuses: HashMap<String, Arc<SourceStatus>>,
    pub jobs: Arc<Jobs>,
    /// The archiver's thread stops when this is dropped.
    archiver: Option<crossbeam_channel::Sender<()>>,
}

fn no_source() -> Arc<SourceStatus> {
    Arc::new(SourceStatus::new(SourceState::None))
}

impl Feeds {
    pub fn start(
        options: &NodeOptions,
        chains: &mut Chains,
        background_tasks: &mut JoinSet<()>,
    ) -> Result<Self, StartError> {
        let mut writers = Vec::new();
        for chain in &options.chains {
            let name = &chain.settings.name;
            let is_fed = chain.source.is_some() || chain.backfill.is_some();
            if !is_fed && chains.named(name.as_str()).is_none() {
                // On the command line, an unknown name is probably a typo. A config file may list a
                // chain before it exists.
                if options.default_chain.as_ref() == Some(name) && !chains.all().is_empty() {
                    let name = name.to_string();
                    return Err(SetupError::Unknown { name, stored: chains.names() }.into());
                }
                tracing::warn!(
                    "chain {name} is not stored and has no source, so its settings do nothing"
                );
                continue;
            }
            let stored = match options.is_replica() {
                true => archiving::ensure_replica(chains, &chain.settings)?,
                false => chains.ensure(&chain.settings)?,
            };
            if stored.archive.is_some() && chain.retention.is_set() {
                return Err(archiving::refuse_retention(stored.name()).into());
            }
            writers.push((chain, ChainWriter::open(stored, chain.finality_depth)?.shared()));
        }
        let mut feeds = Self::default();
        writers.iter().for_each(|(_, writer)| feeds.jobs.add_writer(writer));
        if let Some(form) = options.compaction {
            for chain in chains.all() {
                background_tasks.spawn(compact::keep_up(chain.clone(), form, feeds.jobs.clone()));
            }
        }
        if let Some(mut archiver) = options.archive.clone().map(Archiver::new) {
            for chain in chains.all() {
                let listed = writers
                    .iter()
                    .find(|(listed, _)| listed.settings.name.as_str() == chain.name());
                archiver.add(chain, listed.map(|(_, writer)| writer))?;
            }
            feeds.archiver = Some(archiver.start()?);
        }
        for (chain, writer) in writers {
            // The indexer reports a failure too.
            let _ = index::runs::trim(writer.lock().chain());
            if chain.retention.is_set() {
                background_tasks.spawn(chain.retention.keep_up(writer.clone()));
            }
            feeds.feed(options, chain, writer)?;
        }
        for chain in chains.all() {
            if let Some(notice) = refetch::unfinished(chain)? {
                tracing::warn!(chain = chain.name(), "{notice}");
            }
            background_tasks.spawn(index::keep_up(chain.clone()));
            for index in RunIndex::ALL {
                background_tasks.spawn(index::runs::keep_up(chain.clone(), index));
            }
            if !feeds.statuses.contains_key(chain.name()) {
                chain.mark_ingest_ended();
            }
        }
        for chain in &options.chains {
            let name = chain.settings.name.to_string();
            // A chain with no source may still have upstreams for its JSON-RPC calls.
            if !chain.proxied_to.is_empty() {
                feeds.statuses.entry(name.clone()).or_insert_with(no_source);
            }
            if let Some(status) = feeds.statuses.get(&name) {
                let _ = status.upstreams.set(chain.remote.upstreams.clone());
            }
        }
        Ok(feeds)
    }

    /// Starts a chain's source and its backfill, if it has them.
    fn feed(
        &mut self,
        options: &NodeOptions,
        chain: &ChainOptions,
        writer: SharedWriter,
    ) -> Result<(), StartError> {
        let max_line_bytes = options.max_line_bytes;
        let spill_folder = options.data_dir.clone();
        let fire = FireOptions { partials: chain.partials, max_line_bytes, spill_folder };
        let name = chain.settings.name.to_string();
        let remote = chain.remote.clone();
        if let Some(kind) = chain.source.clone() {
            // The rest of the shutdown timeout is left for storing the last blocks that the
            // source's process prints.
            let grace = options.shutdown_timeout.mul_f64(0.9);
            let options = SourceOptions { kind, fire: fire.clone(), remote: remote.clone(), grace };
            let source = Source::start(writer.clone(), options)?;
            self.statuses.insert(name.clone(), source.status().clone());
            self.sources.push(source);
        }
        if let Some(options) = chain.backfill.clone() {
            let status = self.statuses.entry(name).or_insert_with(no_source).clone();
            let is_piped = chain.source == Some(SourceKind::Stdin);
            let has_source = chain.source.is_some();
            let job = Job { writer, options, fire, remote, has_source, refetch: Arc::default() };
            Task::start(job, status, if is_piped { STDIN_HEAD_START } else { Duration::MAX })?;
        }
        Ok(())
    }

    /// Tells the archiver, the sources and the backfills to stop, without waiting for them.
    pub fn stop(&mut self) {
        self.archiver = None;
        self.sources.iter().for_each(Source::stop);
        self.statuses
            .values()
            .filter_map(|status| status.backfill.get())
            .for_each(|task| task.stop());
    }
}
