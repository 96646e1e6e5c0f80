//! One streaming call: pulling messages off a reader, heartbeats, and the end.
//!
//! Messages are made only when the transport asks for one, so a slow client costs one small run.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use prometheus_client::metrics::gauge::Gauge;
use prost::Message;
use tonic::{Response, Status};

use crate::{
    api::{Context, context::Counted},
    chain::Reader,
    store::blocking,
};

/// A trip to a blocking thread costs more than a small message, so one trip makes a run of them.
const RUN_BYTES: usize = 256 << 10;
const RUN_TIME: Duration = Duration::from_millis(5);

pub type Messages<M> = BoxStream<'static, Result<M, Status>>;

pub enum Pulled<M> {
    Message(M),
    /// Work was done that gave nothing to send.
    Nothing,
    CaughtUp,
    /// The call is complete.
    End,
}

/// Turns a reader's steps into one protocol's messages.
pub trait Source: Send + 'static {
    type Message: Message + 'static;

    /// Blocks.
    fn pull(&mut self) -> Result<Pulled<Self::Message>, Status>;

    fn reader(&mut self) -> &mut Reader;

    /// When to pull again even if the chain has not changed.
    fn due(&self) -> Option<Instant> {
        None
    }
}

struct Pump<S: Source> {
    source: S,
    ready: VecDeque<S::Message>,
    /// What follows the ready messages.
    then: Result<Pulled<()>, Status>,
}

impl<S: Source> Pump<S> {
    fn run(&mut self) -> Result<Pulled<()>, Status> {
        let (started, mut bytes) = (Instant::now(), 0);
        while bytes < RUN_BYTES && started.elapsed() < RUN_TIME {
            match self.source.pull()? {
                Pulled::Message(message) => {
                    bytes += message.encoded_len();
                    self.ready.push_back(message);
                }
                Pulled::Nothing => {}
                Pulled::CaughtUp => return Ok(Pulled::CaughtUp),
                Pulled::End => return Ok(Pulled::End),
            }
        }
        Ok(Pulled::Nothing)
    }

    async fn next(mut self) -> Result<Option<(S::Message, Self)>, Status> {
        loop {
            if let Some(message) = self.ready.pop_front() {
                return Ok(Some((message, self)));
            }
            match (std::mem::replace(&mut self.then, Ok(Pulled::Nothing))?, self.source.due()) {
                (Pulled::End, _) => return Ok(None),
                (Pulled::CaughtUp, None) => self.source.reader().changed().await,
                (Pulled::CaughtUp, Some(due)) => {
                    let _ =
                        tokio::time::timeout_at(due.into(), self.source.reader().changed()).await;
                }
                _ => {}
            }
            self = blocking(move || {
                self.then = self.run();
                Ok::<_, Status>(self)
            })
            .await?;
        }
    }
}

/// All that a source gives. What came before a failure is sent before it.
pub fn pump<S: Source>(source: S) -> Messages<S::Message> {
    let pump = Pump { source, ready: VecDeque::new(), then: Ok(Pulled::Nothing) };
    stream::try_unfold(pump, Pump::next).boxed()
}

/// Adds a heartbeat wherever the messages are silent for this long.
pub fn with_heartbeats<M: Clone + Send + 'static>(
    messages: Messages<M>,
    silence: Duration,
    heartbeat: M,
) -> Messages<M> {
    let next = move |mut messages: Messages<M>| {
        let heartbeat = heartbeat.clone();
        async move {
            let next = tokio::time::timeout(silence, messages.next()).await;
            Some((next.unwrap_or(Some(Ok(heartbeat)))?, messages))
        }
    };
    stream::unfold(messages, next).boxed()
}

/// Counts the call, and fails it when the node stops.
pub fn respond<M: Send + 'static>(
    context: &Context,
    gauge: &Gauge,
    messages: Messages<M>,
) -> Response<Messages<M>> {
    let call = (messages, context.draining.clone(), Counted::new(gauge));
    let messages = stream::try_unfold(call, |(mut messages, draining, counted)| async move {
        let next = draining.run_until_cancelled(messages.next()).await;
        let next = next.ok_or_else(|| {
            Status::unavailable("the node is stopping. Resume from your last cursor")
        })?;
        Ok(next.transpose()?.map(|message| (message, (messages, draining, counted))))
    });
    Response::new(messages.boxed())
}
