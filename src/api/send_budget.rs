//! Bounds the memory of responses that their clients have yet to take.
//!
//! Every large buffer of a response is counted until it has been sent, once however many clients
//! share it. While the count is over its limit, readers of history wait in turn, and responses that
//! have stalled are ended. On HTTP/2 that resets one stream and spares the others on its connection.
//! Live readers never wait.

use std::{
    collections::{BTreeMap, HashMap},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::body::Body;
use bytes::Bytes;
use hyper::body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use super::connection::{Connection, SHORT_STALL_TIME, SWEEP_PERIOD, Stream};
use crate::store::ReadPool;

/// A buffer up to this size costs no more than its connection does, and is not counted.
const FREE_BYTES: usize = 16 << 10;
/// A read reserves this much until its real size is known.
const READ_BYTES: usize = 2 << 20;
/// A reset frees a stream's memory only if the socket can be written to. If the memory is still held
/// after this long, the client is reading none of its streams, and the connection is closed.
const RESET_TIME: Duration = Duration::from_secs(5);

pub struct SendBudget {
    limit: usize,
    state: Mutex<State>,
    freed: Notify,
    /// This mutex is fair, so readers get their permits in the order in which they asked.
    queue: tokio::sync::Mutex<()>,
    archive_permits: Arc<Semaphore>,
}

#[derive(Default)]
struct State {
    bytes: usize,
    /// How many responses hold each buffer.
    buffers: HashMap<BufferId, usize>,
    /// The claims are keyed by a rising number, so the oldest comes first.
    holders: BTreeMap<u64, Holder>,
    last_holder: u64,
    last_sweep: Option<Instant>,
}

/// One response's claim on one buffer.
struct Holder {
    since: Instant,
    bytes: usize,
    client: Client,
}

/// Whom a response goes to.
#[derive(Clone)]
struct Client {
    connection: Arc<Connection>,
    /// This is `None` on HTTP/1.1, where a connection carries one response at a time.
    stream: Option<Arc<Stream>>,
}

impl Client {
    fn end_response(&self) {
        if self.stream.as_ref().is_none_or(|stream| stream.reset() >= RESET_TIME) {
            self.connection.closed.cancel();
        }
    }
}

/// Permission for one read of history. Drop it once the buffers that were read are counted.
pub enum ReadPermit {
    Local(Arc<SendBudget>),
    /// A read of the archive may hang, and must not keep local reads waiting. So it reserves no
    /// memory, and such reads are limited by number.
    Archive {
        _permit: OwnedSemaphorePermit,
    },
}

/// The handle through which one connection or one response counts its buffers.
#[derive(Clone)]
pub struct ClientBudget {
    send_budget: Arc<SendBudget>,
    client: Client,
}

impl SendBudget {
    pub fn new(limit: usize) -> Arc<Self> {
        let archive_permits = Semaphore::new(ReadPool::ARCHIVE_THREADS).into();
        Arc::new(Self {
            limit,
            state: Default::default(),
            freed: Default::default(),
            queue: Default::default(),
            archive_permits,
        })
    }

    pub fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub fn client_budget(self: &Arc<Self>) -> ClientBudget {
        ClientBudget {
            send_budget: self.clone(),
            client: Client { connection: Arc::default(), stream: None },
        }
    }

    /// Returns the budget of the response that the calling task is making to a request.
    pub fn for_response(self: &Arc<Self>, request: &axum::http::Extensions) -> ClientBudget {
        request.get().map_or_else(|| self.client_budget(), ClientBudget::for_this_response)
    }

    /// Waits until the budget allows a read. Other readers queue behind this future, so it must be
    /// polled or dropped.
    pub async fn permit(self: &Arc<Self>, read_pool: ReadPool) -> ReadPermit {
        let archive_permit = match read_pool {
            ReadPool::Archive => self.archive_permits.clone().acquire_owned().await.ok(),
            ReadPool::Live | ReadPool::History => None,
        };
        let _first = self.queue.lock().await;
        loop {
            if let Some(permit) = self.permit_below(self.limit) {
                return archive_permit.map_or(permit, |_permit| ReadPermit::Archive { _permit });
            }
            self.state.lock().end_stalled(self.limit);
            let _ = timeout(SWEEP_PERIOD, self.freed.notified()).await;
        }
    }

    /// Returns a permit for reading ahead, but only if under half of the budget is in use. It never
    /// waits.
    pub fn spare_permit(self: &Arc<Self>, read_pool: ReadPool) -> Option<ReadPermit> {
        match (self.permit_below(self.limit / 2)?, read_pool) {
            (_, ReadPool::Archive) => Some(ReadPermit::Archive {
                _permit: self.archive_permits.clone().try_acquire_owned().ok()?,
            }),
            (permit, _) => Some(permit),
        }
    }

    fn permit_below(self: &Arc<Self>, limit: usize) -> Option<ReadPermit> {
        let mut state = self.state.lock();
        (state.bytes < limit).then(|| {
            state.bytes += READ_BYTES;
            ReadPermit::Local(self.clone())
        })
    }
}

impl State {
    /// Ends the responses that have been stalled the longest, until their memory brings the count
    /// under the limit.
    fn end_stalled(&mut self, limit: usize) {
        let mut bytes = self.bytes;
        if bytes < limit || self.last_sweep.is_some_and(|at| at.elapsed() < SWEEP_PERIOD) {
            return;
        }
        let now = *self.last_sweep.insert(Instant::now());
        for holder in self.holders.values() {
            let age = now - holder.since;
            if bytes < limit || age < SHORT_STALL_TIME {
                break;
            }
            if age >= holder.client.connection.stall_time() {
                holder.client.end_response();
                bytes = bytes.saturating_sub(holder.bytes);
            }
        }
    }
}

impl Drop for ReadPermit {
    fn drop(&mut self) {
        if let Self::Local(send_budget) = self {
            send_budget.state.lock().bytes -= READ_BYTES;
            send_budget.freed.notify_one();
        }
    }
}

impl ClientBudget {
    pub fn send_budget(&self) -> &Arc<SendBudget> {
        &self.send_budget
    }

    pub fn connection(&self) -> &Arc<Connection> {
        &self.client.connection
    }

    /// Returns a handle for the response that the calling task is making.
    pub fn for_this_response(&self) -> Self {
        let client = Client { connection: self.connection().clone(), stream: Stream::current() };
        Self { send_budget: self.send_budget.clone(), client }
    }

    /// Returns the same bytes, which now count towards the budget until they are dropped.
    pub fn hold(&self, buffer: Bytes) -> Bytes {
        if buffer.len() <= FREE_BYTES {
            return buffer;
        }
        let mut state = self.send_budget.state.lock();
        let holders = state.buffers.entry(BufferId::of(&buffer)).or_default();
        *holders += 1;
        if *holders == 1 {
            state.bytes += buffer.len();
        }
        state.last_holder += 1;
        let holder = state.last_holder;
        let client = self.client.clone();
        state.holders.insert(holder, Holder { since: Instant::now(), bytes: buffer.len(), client });
        self.client.stream.iter().for_each(|stream| stream.buffer_queued());
        state.end_stalled(self.send_budget.limit);
        Bytes::from_owner(BudgetedBuffer { buffer, holder, send_budget: self.send_budget.clone() })
    }

    /// Counts the buffers of the response that the calling task is making.
    pub fn count(&self, body: Body) -> Body {
        match body.size_hint().upper() {
            Some(most) if most <= FREE_BYTES as u64 => body,
            _ => Body::new(BudgetedBody {
                body,
                client_budget: self.for_this_response(),
                trailers: None,
            }),
        }
    }
}

/// Identifies a buffer by its memory, so that one that many responses share is counted once.
#[derive(PartialEq, Eq, Hash)]
struct BufferId {
    address: usize,
    len: usize,
}

impl BufferId {
    fn of(buffer: &[u8]) -> Self {
        Self { address: buffer.as_ptr().addr(), len: buffer.len() }
    }
}

struct BudgetedBuffer {
    buffer: Bytes,
    holder: u64,
    send_budget: Arc<SendBudget>,
}

impl AsRef<[u8]> for BudgetedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for BudgetedBuffer {
    fn drop(&mut self) {
        let mut state = self.send_budget.state.lock();
        let key = BufferId::of(&self.buffer);
        if let Some(stream) = state.holders.remove(&self.holder).and_then(|it| it.client.stream) {
            stream.buffer_released();
        }
        match state.buffers.get_mut(&key) {
            Some(holders @ 2..) => *holders -= 1,
            _ => {
                state.buffers.remove(&key);
                state.bytes -= self.buffer.len();
                self.send_budget.freed.notify_one();
            }
        }
    }
}

/// A body whose buffers are counted. On HTTP/2 it ends only once they have been sent, because a stream
/// can no longer be reset after its body has ended.
struct BudgetedBody {
    body: Body,
    client_budget: ClientBudget,
    /// The trailers, while they wait for the buffers before them to be sent.
    trailers: Option<Frame<Bytes>>,
}

impl hyper::body::Body for BudgetedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Self { body, client_budget, trailers } = &mut *self;
        let polled = Pin::new(&mut *body).poll_frame(cx);
        let polled = polled.map_ok(|frame| frame.map_data(|buffer| client_budget.hold(buffer)));
        let Some(stream) = &client_budget.client.stream else { return polled };
        // hyper asks for the next frame only when the client has made room for this one.
        stream.set_blocked(polled.is_ready());
        match ready!(polled).transpose()? {
            Some(frame) if frame.is_data() => return Poll::Ready(Some(Ok(frame))),
            Some(frame) => *trailers = Some(frame),
            None => {}
        }
        // Dropping the body releases any buffers that it had read ahead.
        *body = Body::empty();
        stream.poll_sent(cx).map(|()| trailers.take().map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.client_budget.client.stream.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::time::sleep;

    use super::*;
    use crate::api::connection::STALL_TIME;

    fn is_closed(client_budget: &ClientBudget) -> bool {
        client_budget.connection().closed.is_cancelled()
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_client_is_closed_only_when_others_need_its_memory() {
        let send_budget = SendBudget::new(4 << 20);
        let stalled = send_budget.client_budget();
        let sharing = send_budget.client_budget();
        let prompt = send_budget.client_budget();
        let buffer = Bytes::from(vec![0; 3 << 20]);
        let held = stalled.hold(buffer.clone());
        let shared = sharing.hold(buffer);
        assert_eq!(send_budget.bytes(), 3 << 20);
        drop(shared);

        sleep(100 * STALL_TIME).await;
        drop(send_budget.permit(ReadPool::History).await);
        assert!(send_budget.spare_permit(ReadPool::History).is_none() && !is_closed(&stalled));

        let fresh = prompt.hold(vec![0; 2 << 20].into());
        let mut permit = Box::pin(send_budget.permit(ReadPool::History));
        assert!((&mut permit).now_or_never().is_none());
        assert!(is_closed(&stalled));
        assert!(!is_closed(&prompt) && !is_closed(&sharing));
        drop(held);
        drop((permit.await, fresh));
        assert_eq!(send_budget.bytes(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_is_closed_only_if_resetting_its_stream_frees_nothing() {
        let send_budget = SendBudget::new(1 << 20);
        let client_budget = send_budget.client_budget();
        let (socket, mut unsent) = tokio::sync::mpsc::unbounded_channel();
        let own = client_budget.clone();
        let stream = tokio::spawn(client_budget.connection().clone().run_stream(async move {
            socket.send(own.for_this_response().hold(vec![0; 2 << 20].into())).unwrap();
            std::future::pending::<()>().await;
        }));
        let buffer = unsent.recv().await.unwrap();
        let waiting =
            tokio::spawn(async move { drop(send_budget.permit(ReadPool::History).await) });

        sleep(STALL_TIME - SWEEP_PERIOD).await;
        assert!(!stream.is_finished());
        sleep(RESET_TIME).await;
        assert!(stream.is_finished() && !is_closed(&client_budget));
        sleep(RESET_TIME).await;
        assert!(is_closed(&client_budget));
        drop(buffer);
        waiting.await.unwrap();
    }
}
