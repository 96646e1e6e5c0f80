//! Pulls messages from a reader in runs, which are batches that are made in one trip to a read
//! pool.
//!
//! A run is made when the transport asks for one, and at most one more is made while that is being
//! sent. A slow client therefore holds at most two runs in memory.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::frames::{Encoding, Frames, Outgoing};
use crate::{
    api::send_budget::{ClientBudget, ReadPermit},
    chain::Reader,
    store::ReadPool,
};

/// A run ends once it has this many bytes, or has taken [`RUN_TIME`]. Messages are batched because
/// a trip to a blocking thread costs more than a small message does.
const RUN_BYTES: usize = 256 << 10;
const RUN_TIME: Duration = Duration::from_millis(5);

/// A stream of runs. A run is the buffers of one or more whole messages.
pub type Runs = BoxStream<'static, Result<Vec<Bytes>, Status>>;

/// The result of one pull from a [`Source`].
pub enum Pulled {
    Message(Outgoing),
    /// Work was done that gave nothing to send.
    Nothing,
    /// There is nothing to send until the chain changes or the source is due.
    CaughtUp,
    /// The call is complete.
    End,
}

/// Turns a reader's steps into one protocol's messages.
pub trait Source: Send + 'static {
    /// Takes the reader's next steps, and returns what they give. It blocks the thread.
    fn pull(&mut self) -> Result<Pulled, Status>;

    fn reader(&mut self) -> &mut Reader;

    /// Chooses the pool for the next pulls.
    fn read_pool(&mut self) -> ReadPool {
        self.reader().read_pool()
    }

    /// Returns when to pull again even if the chain has not changed.
    fn due(&self) -> Option<Instant> {
        None
    }
}

struct Pump {
    source: Box<dyn Source>,
    encoding: Encoding,
    client_budget: ClientBudget,
    /// How the last run ended, which decides whether to go on, wait or stop.
    then: Result<Pulled, Status>,
}

type Running = BoxFuture<'static, Result<(Vec<Bytes>, Pump), Status>>;

impl Pump {
    /// Pulls one run of messages into `frames`, and returns how the run ended. It blocks the
    /// thread.
    fn fill(&mut self, frames: &mut Frames) -> Result<Pulled, Status> {
        let started = Instant::now();
        while frames.len < RUN_BYTES && started.elapsed() < RUN_TIME {
            match self.source.pull()? {
                Pulled::Message(message) => frames.push(message, self.encoding)?,
                Pulled::Nothing => {}
                last => return Ok(last),
            }
        }
        Ok(Pulled::Nothing)
    }

    /// Starts making a run. With a permit it uses the history or archive pool, and without one the
    /// live pool.
    fn start(mut self, permit: Option<ReadPermit>) -> Running {
        let read_pool = match permit {
            Some(ReadPermit::Archive { .. }) => ReadPool::Archive,
            Some(ReadPermit::Local(_)) => ReadPool::History,
            None => ReadPool::Live,
        };
        let run = move || {
            let mut frames = Frames::default();
            self.then = self.fill(&mut frames);
            let buffers =
                frames.finish().into_iter().map(|buffer| self.client_budget.hold(buffer)).collect();
            drop(permit);
            Ok((buffers, self))
        };
        read_pool.run(run).boxed()
    }

    /// Starts the next run once there may be something to send. It returns `None` when the call is
    /// complete.
    async fn resume(mut self) -> Result<Option<Running>, Status> {
        match (std::mem::replace(&mut self.then, Ok(Pulled::Nothing))?, self.source.due()) {
            (Pulled::End, _) => return Ok(None),
            (Pulled::CaughtUp, None) => self.source.reader().changed().await,
            (Pulled::CaughtUp, Some(due)) => {
                let _ = tokio::time::timeout_at(due.into(), self.source.reader().changed()).await;
            }
            _ => {}
        }
        let read_pool = self.source.read_pool();
        if read_pool == ReadPool::Live {
            return Ok(Some(self.start(None)));
        }
        let send_budget = self.client_budget.send_budget().clone();
        // This needs a task of its own. If the client stops reading, this future is no longer
        // polled, and it would hold up the queue for permits.
        let task =
            tokio::spawn(
                async move { self.start(Some(send_budget.permit(read_pool).await)).await },
            );
        let failed = |_| Status::internal("a read was cut short");
        Ok(Some(AbortOnDropHandle::new(task).map(move |run| run.map_err(failed)?).boxed()))
    }

    /// Starts the next run while the last one is being sent, if the reader is behind and the send
    /// budget has a permit to spare.
    fn start_early(mut self) -> State {
        let read_pool = self.source.read_pool();
        let is_behind = matches!(self.then, Ok(Pulled::Nothing)) && read_pool != ReadPool::Live;
        match is_behind.then(|| self.client_budget.send_budget().spare_permit(read_pool)).flatten()
        {
            Some(permit) => State::Running(self.start(Some(permit))),
            None => State::Idle(Box::new(self)),
        }
    }
}

enum State {
    Idle(Box<Pump>),
    Running(Running),
}

/// Turns a source into a stream of runs. If the source fails, the messages that it made earlier are
/// sent before the error.
pub fn pump(source: impl Source, encoding: Encoding, client_budget: ClientBudget) -> Runs {
    let pump =
        Pump { source: Box::new(source), encoding, client_budget, then: Ok(Pulled::Nothing) };
    let next = |mut state| async move {
        loop {
            let running = match state {
                State::Running(running) => Some(running),
                State::Idle(pump) => pump.resume().await?,
            };
            let Some(running) = running else { return Ok(None) };
            let (buffers, pump) = running.await?;
            state = pump.start_early();
            if !buffers.is_empty() {
                return Ok(Some((buffers, state)));
            }
        }
    };
    stream::try_unfold(State::Idle(Box::new(pump)), next).boxed()
}
