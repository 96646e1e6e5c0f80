//! Loads history into a chain, from files, folders and endpoints, in any order.
//!
//! Blocks that do not link to the stored chain wait, unseen by readers, until the input has ended.
//! Only then is it known whether they join the chain, are separated from it by a hole, or
//! contradict it.

mod conclude;
mod detect;
mod endpoint;
mod files;
mod in_range;
mod inputs;
mod mirror;
mod needed;
mod task;

use std::{ops::RangeInclusive, sync::Arc};

use self::in_range::InRange;
pub use self::{inputs::Input, task::Task};
use super::{
    IngestError, Origin, RemoteOptions, SourceState, SourceStatus,
    fire::{FireOptions, FireReader},
    pipeline::Feed,
    queue::Role,
    stop::Stop,
};
pub use super::{commit::Summary, refetch::Refetch, status::Report};
use crate::{chain::SharedWriter, priority::set_idle_priority, progress::Progress, ranges::span};

#[derive(Debug, Clone)]
pub struct Options {
    /// The inputs are read in order, as if they were concatenated.
    pub inputs: Vec<Input>,
    pub range: RangeInclusive<u64>,
    /// Whether the highest block of the input is final.
    pub finalize: bool,
}

/// A backfill with all that it needs.
pub struct Job {
    pub writer: SharedWriter,
    pub options: Options,
    pub fire: FireOptions,
    pub remote: RemoteOptions,
    /// Whether the chain also has a live source. The source then decides where the head is, and the
    /// backfill never moves the head over a hole.
    pub has_source: bool,
    pub refetch: Arc<Refetch>,
}

impl Job {
    pub fn run(self, progress: &Progress) -> Result<Summary, IngestError> {
        self.run_as(Role::Backfill, progress, &Stop::default())
    }

    fn run_as(self, role: Role, progress: &Progress, stop: &Stop) -> Result<Summary, IngestError> {
        let chain = self.writer.lock().chain().clone();
        let (sender, ended) = crossbeam_channel::bounded(1);
        let status = Arc::new(SourceStatus::new(SourceState::Running));
        let done = move |summary, outcome| drop(sender.send((summary, outcome)));
        let feed = Feed::start(self.writer.clone(), role, self.refetch.clone(), status, done)
            .map_err(IngestError::io("start threads"))?;

        let range = self.options.range.clone();
        let mut sink = InRange {
            feed,
            range: range.clone(),
            outside: None,
            stop,
            failing: &self.refetch.numbers,
        };
        let mut reader = FireReader::new(self.fire.clone(), &chain);
        let mut read = || {
            if role == Role::Background {
                set_idle_priority();
            }
            for group in
                self.options.inputs.chunk_by(|a, b| a.path().is_some() == b.path().is_some())
            {
                let endpoints: Vec<_> = group.iter().filter_map(Input::endpoint).cloned().collect();
                if !endpoints.is_empty() {
                    endpoint::load(&endpoints, &self.remote, &chain, progress, &mut sink)?;
                } else {
                    let files = inputs::list(group, &range, &mut sink.outside)?;
                    files::load(&files, &mut reader, &chain, progress, &mut sink)?;
                }
            }
            reader.finish()
        };
        // Reading gets its own thread, because a thread's priority cannot be raised again.
        let read =
            std::thread::scope(|scope| scope.spawn(|| IngestError::catching(&mut read)).join());
        sink.feed.ender().end(read.unwrap_or(Err(IngestError::Panicked)));

        let (summary, outcome) = ended.recv().map_err(|_| IngestError::Panicked)?;
        conclude::conclude(&self, &chain, &summary, outcome)?;
        if let (None, Some(outside)) = (&summary.highest, &sink.outside) {
            let cause =
                format!("the input has no block in --range. Its blocks span {}", span(outside));
            return Err(IngestError::Unfinished(Origin::default(), cause));
        }
        Ok(summary)
    }
}
