//! Bounds the memory of responses that their clients have yet to take.
//!
//! Every large piece of a response is counted until it has been sent, once however many clients
//! share it. While the count is over its limit, readers of history wait in turn, and connections that
//! have sat on a piece for long are closed. Live readers never wait.

use std::{
    collections::{BTreeMap, HashMap},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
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
use tokio_util::sync::CancellationToken;

use crate::store::Lane;

/// A smaller piece costs no more than its connection does.
const FREE_BYTES: usize = 16 << 10;
/// What a read is taken to need until its size is known.
const READ_BYTES: usize = 2 << 20;
const STALL: Duration = Duration::from_secs(10);

pub struct Transit {
    limit: usize,
    state: Mutex<State>,
    freed: Notify,
    /// Fair, so readers get room in the order in which they asked.
    line: tokio::sync::Mutex<()>,
    archive_turns: Arc<Semaphore>,
}

#[derive(Default)]
struct State {
    bytes: usize,
    /// How many hold each piece, by its address and length.
    pieces: HashMap<(usize, usize), usize>,
    /// Oldest first: since when, how many bytes, and whose.
    holders: BTreeMap<u64, (Instant, usize, CancellationToken)>,
    last_holder: u64,
}

/// Room for one read. Drop it once what was read is held.
pub enum Room {
    Counted(Arc<Transit>),
    /// A read that hangs must not keep local ones out, so those of the archive are bounded by number.
    Archive {
        _turn: OwnedSemaphorePermit,
    },
}

/// One connection's part in the count.
#[derive(Clone)]
pub struct Link {
    transit: Arc<Transit>,
    pub closed: CancellationToken,
}

impl Transit {
    pub fn new(limit: usize) -> Arc<Self> {
        let (state, freed, line) = Default::default();
        let archive_turns = Semaphore::new(Lane::ARCHIVE_THREADS).into();
        Arc::new(Self { limit, state, freed, line, archive_turns })
    }

    pub fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub fn link(self: &Arc<Self>) -> Link {
        Link { transit: self.clone(), closed: CancellationToken::new() }
    }

    /// Others wait behind this future, so it must be polled or dropped.
    pub async fn room(self: &Arc<Self>, lane: Lane) -> Room {
        let turn = match lane {
            Lane::Archive => self.archive_turns.clone().acquire_owned().await.ok(),
            Lane::Live | Lane::History => None,
        };
        let _first = self.line.lock().await;
        loop {
            if let Some(room) = self.room_below(self.limit) {
                return turn.map_or(room, |_turn| Room::Archive { _turn });
            }
            self.state.lock().close_stalled(self.limit);
            let _ = timeout(STALL / 10, self.freed.notified()).await;
        }
    }

    /// Room for a read that can be done without.
    pub fn spare_room(self: &Arc<Self>, lane: Lane) -> Option<Room> {
        match (self.room_below(self.limit / 2)?, lane) {
            (_, Lane::Archive) => {
                Some(Room::Archive { _turn: self.archive_turns.clone().try_acquire_owned().ok()? })
            }
            (room, _) => Some(room),
        }
    }

    fn room_below(self: &Arc<Self>, limit: usize) -> Option<Room> {
        let mut state = self.state.lock();
        (state.bytes < limit).then(|| {
            state.bytes += READ_BYTES;
            Room::Counted(self.clone())
        })
    }
}

impl State {
    fn close_stalled(&mut self, limit: usize) {
        let mut bytes = self.bytes;
        while bytes >= limit
            && let Some(oldest) = self.holders.first_entry()
            && oldest.get().0.elapsed() >= STALL
        {
            let (_, held, connection) = oldest.remove();
            connection.cancel();
            bytes = bytes.saturating_sub(held);
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        if let Self::Counted(transit) = self {
            transit.state.lock().bytes -= READ_BYTES;
            transit.freed.notify_one();
        }
    }
}

impl Link {
    pub fn transit(&self) -> &Arc<Transit> {
        &self.transit
    }

    /// The same bytes, counted until they are dropped.
    pub fn hold(&self, piece: Bytes) -> Bytes {
        if piece.len() <= FREE_BYTES {
            return piece;
        }
        let mut state = self.transit.state.lock();
        let holders = state.pieces.entry(identity(&piece)).or_default();
        *holders += 1;
        if *holders == 1 {
            state.bytes += piece.len();
        }
        state.last_holder += 1;
        let holder = state.last_holder;
        state.holders.insert(holder, (Instant::now(), piece.len(), self.closed.clone()));
        state.close_stalled(self.transit.limit);
        Bytes::from_owner(Held { piece, holder, transit: self.transit.clone() })
    }

    pub fn count(&self, body: Body) -> Body {
        match body.size_hint().upper() {
            Some(most) if most <= FREE_BYTES as u64 => body,
            _ => Body::new(Counted(body, self.clone())),
        }
    }
}

fn identity(piece: &[u8]) -> (usize, usize) {
    (piece.as_ptr().addr(), piece.len())
}

struct Held {
    piece: Bytes,
    holder: u64,
    transit: Arc<Transit>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let (mut state, key) = (self.transit.state.lock(), identity(&self.piece));
        state.holders.remove(&self.holder);
        match state.pieces.get_mut(&key) {
            Some(holders @ 2..) => *holders -= 1,
            _ => {
                state.pieces.remove(&key);
                state.bytes -= self.piece.len();
                self.transit.freed.notify_one();
            }
        }
    }
}

struct Counted(Body, Link);

impl hyper::body::Body for Counted {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let polled = Pin::new(&mut self.0).poll_frame(cx);
        polled.map_ok(|frame| frame.map_data(|piece| self.1.hold(piece)))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stalled_client_is_closed_only_when_others_need_its_memory() {
        let transit = Transit::new(4 << 20);
        let (stalled, sharing, prompt) = (transit.link(), transit.link(), transit.link());
        let piece = Bytes::from(vec![0; 3 << 20]);
        let (held, shared) = (stalled.hold(piece.clone()), sharing.hold(piece));
        assert_eq!(transit.bytes(), 3 << 20);
        drop(shared);

        tokio::time::sleep(100 * STALL).await;
        drop(transit.room(Lane::History).await);
        assert!(transit.spare_room(Lane::History).is_none() && !stalled.closed.is_cancelled());

        let fresh = prompt.hold(vec![0; 2 << 20].into());
        let mut room = Box::pin(transit.room(Lane::History));
        assert!((&mut room).now_or_never().is_none());
        assert!(stalled.closed.is_cancelled());
        assert!(!prompt.closed.is_cancelled() && !sharing.closed.is_cancelled());
        drop(held);
        drop((room.await, fresh));
        assert_eq!(transit.bytes(), 0);
    }
}
