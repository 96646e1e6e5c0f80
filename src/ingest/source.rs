//! A running source of a node: its threads, its status and how to stop it.

use std::{
    ffi::OsString,
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::Receiver;

use super::{
    Endpoint, Event, IngestError, Origin, RemoteOptions, Sink, SourceState, SourceStatus, child,
    demo,
    fire::{FireOptions, FireReader},
    firehose, input,
    pipeline::{Ender, Feed},
    queue::Role,
    rpc,
    stop::Stop,
};
use crate::chain::SharedWriter;

/// Where a chain's live blocks come from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SourceKind {
    Stdin,
    /// A program and its arguments.
    Command(Vec<OsString>),
    Demo,
    /// JSON-RPC nodes, in order of preference.
    Rpc(Vec<Endpoint>),
    Firehose(Endpoint),
}

#[derive(Debug, Clone)]
pub struct SourceOptions {
    pub kind: SourceKind,
    pub fire: FireOptions,
    pub remote: RemoteOptions,
    /// How long a node process gets between SIGTERM and SIGKILL.
    pub grace: Duration,
}

/// A handle on a running source, to watch it and to stop it.
pub struct Source {
    status: Arc<SourceStatus>,
    stop: Arc<Stop>,
    /// Ends the pipeline of a source that reads standard input. That thread cannot be interrupted,
    /// so it is left behind.
    ender: Option<Ender>,
    /// This channel closes when every thread that `wait` waits for has finished.
    finished: Receiver<()>,
}

impl Source {
    pub fn start(writer: SharedWriter, options: SourceOptions) -> io::Result<Self> {
        let status = Arc::new(SourceStatus::new(SourceState::Running));
        let stop = Arc::<Stop>::default();
        let chain = writer.lock().chain().clone();
        let (alive, finished) = crossbeam_channel::bounded::<()>(0);

        let done = {
            let status = status.clone();
            let stop = stop.clone();
            let chain = chain.clone();
            let alive = alive.clone();
            move |_, outcome| {
                report(chain.name(), &status, outcome, stop.is_set());
                stop.set();
                drop(alive);
            }
        };
        let mut feed = Feed::start(writer, Role::Source, Arc::default(), status.clone(), done)?;
        let is_stdin = options.kind == SourceKind::Stdin;
        let ender = is_stdin.then(|| feed.ender());
        // A thread that reads standard input cannot be interrupted, so it is not waited for.
        let alive = (!is_stdin).then_some(alive);

        let stopped = stop.clone();
        thread::Builder::new().name("source".into()).spawn(move || {
            let outcome = IngestError::catching(|| {
                let reader = FireReader::new(options.fire, &chain);
                match &options.kind {
                    SourceKind::Stdin => read_stdin(reader, &mut feed),
                    SourceKind::Command(command) => {
                        let node =
                            child::Node { chain: chain.name(), command, grace: options.grace };
                        node.supervise(reader, &mut feed, &stopped)
                    }
                    SourceKind::Demo => demo::run(&chain, &mut feed, &stopped),
                    SourceKind::Rpc(endpoints) => {
                        rpc::follow(endpoints, &options.remote, &chain, &mut feed, &stopped)
                    }
                    SourceKind::Firehose(endpoint) => {
                        firehose::follow(endpoint, &options.remote, &chain, &mut feed, &stopped)
                    }
                }
            });
            feed.ender().end(outcome);
            drop(alive);
        })?;
        Ok(Self { status, stop, ender, finished })
    }

    pub fn status(&self) -> &Arc<SourceStatus> {
        &self.status
    }

    /// Asks the source to stop. Blocks that it has already read are still stored.
    pub fn stop(&self) {
        self.status.is_stopping.store(true, std::sync::atomic::Ordering::Relaxed);
        self.stop.set();
        if let Some(ender) = &self.ender {
            ender.end(Ok(()));
        }
    }

    /// Waits for the source to finish, and returns whether it did so before the deadline.
    pub fn wait(&self, deadline: Instant) -> bool {
        self.finished.recv_deadline(deadline).is_err_and(|error| error.is_disconnected())
    }
}

fn report(chain: &str, status: &SourceStatus, outcome: Result<(), IngestError>, asked: bool) {
    match outcome {
        Ok(()) => {
            status.set(SourceState::Ended, None);
            if !asked {
                tracing::info!(chain, "the source ended; what it sent is still served");
            }
        }
        Err(error) => {
            tracing::error!(chain, "the source stopped: {error}");
            status.set(SourceState::Failed, Some(error.to_string()));
        }
    }
}

fn read_stdin(mut reader: FireReader, feed: &mut Feed) -> Result<(), IngestError> {
    input::widen_pipe(io::stdin());
    let outcome = input::decompressed(io::stdin())
        .map_err(IngestError::io("read standard input"))
        .and_then(|input| reader.read(input, None, feed))
        .and_then(|()| reader.finish());
    // Closing the pipe tells its writer that nobody is reading, where it would otherwise hang.
    if let Ok(null) = std::fs::File::open("/dev/null") {
        let _ = rustix::stdio::dup2_stdin(null);
    }
    outcome
}

impl Sink for Feed {
    fn event(&mut self, origin: Origin, event: Event) -> Result<(), IngestError> {
        self.push(origin, event)
    }

    fn skipped(&mut self, _: &[u8]) {
        self.status.skipped_lines.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    }
}
