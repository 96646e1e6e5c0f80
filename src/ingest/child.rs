//! Runs a node as a child process: reads its FIRE lines, passes on its logs, restarts it when it
//! exits, and stops it without losing the blocks that it prints on the way out.

use std::{
    ffi::OsString,
    io::{self, BufRead, Read},
    os::{fd::AsFd, unix::process::CommandExt},
    process::{Child, Command, ExitStatus, Stdio},
    sync::atomic::Ordering,
    thread,
    time::{Duration, Instant},
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    process::{Pid, Signal, kill_process_group, test_kill_process_group},
};

use super::{
    Event, IngestError, Origin, Sink, SourceState,
    fire::{FireReader, PREFIX_BYTES},
    input,
    pipeline::Feed,
    stop::Stop,
};
use crate::text;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// A node that ran this long was healthy, and its backoff starts over.
const HEALTHY_RUN: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

pub(super) struct Node<'a> {
    pub chain: &'a str,
    pub command: &'a [OsString],
    pub grace: Duration,
}

impl Node<'_> {
    /// Keeps the node running until `stop` is set, or the node prints what cannot be stored.
    pub fn supervise(
        &self,
        mut reader: FireReader,
        feed: &mut Feed,
        stop: &Stop,
    ) -> Result<(), IngestError> {
        // If the first start fails, the command is wrong. If a later start fails, the program may
        // be being upgraded, so that is retried.
        let mut started = Ok(self.spawn()?);
        let mut backoff = FIRST_BACKOFF;
        loop {
            let began = Instant::now();
            let cause = match started {
                Ok(child) => self.follow(child, &mut reader, feed, stop)?,
                Err(error) => IngestError::to_string(&error),
            };
            if stop.is_set() {
                return Ok(());
            }
            if began.elapsed() > HEALTHY_RUN {
                backoff = FIRST_BACKOFF;
            }
            tracing::warn!(chain = self.chain, "{cause}; restarting it in {backoff:?}");
            feed.push(Origin::default(), Event::Disconnected)?;
            feed.status.set(SourceState::Restarting, Some(cause));
            if stop.wait(backoff) {
                return Ok(());
            }
            backoff = (backoff * 2).min(MAX_BACKOFF);
            feed.status.restarts.fetch_add(1, Ordering::Relaxed);
            reader.restart();
            started = self.spawn();
        }
    }

    fn spawn(&self) -> Result<Child, IngestError> {
        let program = self.command.first().cloned().unwrap_or_default();
        let mut command = Command::new(&program);
        command.args(self.command.iter().skip(1));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // In its own process group, the node gets our signal and not also the terminal's, and
        // whatever a wrapper script starts is stopped with it.
        command.process_group(0);
        stop_with_parent(&mut command);
        let action = format!("run {}", text::excerpt(program.as_encoded_bytes()));
        command.spawn().map_err(IngestError::io(action))
    }

    /// Reads the output of one run of the node, and returns why the run ended. An error means that
    /// the source must stop for good.
    fn follow(
        &self,
        mut child: Child,
        reader: &mut FireReader,
        feed: &mut Feed,
        stop: &Stop,
    ) -> Result<String, IngestError> {
        let (stdout, stderr) =
            child.stdout.take().zip(child.stderr.take()).expect("both are piped");
        input::widen_pipe(&stdout);
        let output_over = Stop::default();
        let gone = Stop::default();
        let mut stdout = input::buffered(Pipe { inner: stdout, gone: &gone });

        thread::scope(|scope| {
            scope.spawn(|| self.pass_on_logs(Pipe { inner: stderr, gone: &gone }));
            let watcher = scope.spawn(|| {
                let exit = self.watch(child, stop, &output_over);
                gone.set();
                exit
            });
            let mut sink = NodeSink { node: self, feed };
            let read = IngestError::catching(|| {
                reader.read(&mut stdout, None, &mut sink).and_then(|()| reader.finish())
            });
            let cut = match read {
                Ok(()) => String::new(),
                Err(IngestError::Input(origin, error)) if error.is_cut() => {
                    format!(" ({origin}{error})")
                }
                // The error is reported at once, since the node may take a long time to stop.
                Err(error) => {
                    sink.feed.ender().end(Err(error));
                    // A node that is blocked on a full pipe cannot shut down cleanly.
                    let _ = io::copy(&mut stdout, &mut io::sink());
                    output_over.set();
                    return Err(IngestError::Stopped);
                }
            };
            output_over.set();
            let exit = watcher.join().map_err(|_| IngestError::Panicked)?;
            let exit = exit.map_err(IngestError::io("wait for the node"))?;
            Ok(format!("the node ended with {exit}{cut}"))
        })
    }

    /// Waits for the node to exit, and makes it exit once it is no longer wanted.
    fn watch(&self, mut child: Child, stop: &Stop, output_over: &Stop) -> io::Result<ExitStatus> {
        let group = Pid::from_child(&child);
        while child.try_wait()?.is_none() && !stop.is_set() && !output_over.wait(POLL) {}
        if !stop.is_set() {
            // A node's output closes a moment before it exits. Wait for that, because its own exit
            // status says more than one caused by our signal.
            thread::sleep(POLL);
        }

        // A wrapper script dies at once, while the node behind it is still writing its last blocks.
        let mut group_lives = kill_process_group(group, Signal::TERM).is_ok();
        let deadline = Instant::now() + self.grace;
        while group_lives && !(child.try_wait()?.is_some() && output_over.is_set()) {
            if Instant::now() > deadline {
                let grace = self.grace;
                tracing::warn!(
                    chain = self.chain,
                    "killing the node, still running after {grace:?}"
                );
                break;
            }
            thread::sleep(POLL);
            group_lives = test_kill_process_group(group).is_ok();
        }
        if group_lives {
            let _ = kill_process_group(group, Signal::KILL);
        }
        child.wait()
    }

    fn pass_on_logs(&self, stderr: impl Read) {
        let mut stderr = io::BufReader::new(stderr);
        let mut line = Vec::new();
        while stderr.by_ref().take(PREFIX_BYTES as u64).read_until(b'\n', &mut line).unwrap_or(0)
            > 0
        {
            self.log(&line);
            line.clear();
        }
    }

    fn log(&self, line: &[u8]) {
        tracing::info!(chain = self.chain, "node: {}", text::printable(line.trim_ascii_end()));
    }
}

/// Has the kernel signal the node if blocklog is killed, so that a restart finds its files free.
#[allow(unsafe_code)]
fn stop_with_parent(command: &mut Command) {
    #[cfg(target_os = "linux")]
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe {
        command
            .pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?));
    }
}

/// A pipe from the node. It also ends once the node is gone and the pipe is empty, because some
/// process that the node started and detached may hold it open for ever.
struct Pipe<'a, R> {
    inner: R,
    gone: &'a Stop,
}

impl<R: Read + AsFd> Read for Pipe<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const TIME_LIMIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        loop {
            let was_gone = self.gone.is_set();
            if poll(&mut [PollFd::new(&self.inner, PollFlags::IN)], Some(&TIME_LIMIT))? > 0 {
                return self.inner.read(buffer);
            }
            if was_gone {
                return Ok(0);
            }
        }
    }
}

struct NodeSink<'a> {
    node: &'a Node<'a>,
    feed: &'a mut Feed,
}

impl Sink for NodeSink<'_> {
    fn event(&mut self, origin: Origin, event: Event) -> Result<(), IngestError> {
        if matches!(event, Event::Declare { .. }) {
            self.feed.status.set(SourceState::Running, None);
        }
        self.feed.event(origin, event)
    }

    fn skipped(&mut self, line: &[u8]) {
        self.feed.skipped(line);
        if !line.starts_with(b"FIRE ") {
            self.node.log(line);
        }
    }
}
