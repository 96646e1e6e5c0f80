//! A client's TCP stream, written to in as few and as cheap steps as can be.
//!
//! hyper always writes vectored, and `writev` takes the long way through the kernel's file layer. Most
//! responses are one small buffer, for which that is a measurable share of the request.
//!
//! HTTP/2 writes and flushes one frame at a time. A full frame is nearly always followed by another,
//! so it is held back for the kernel to join them, but no longer than until the task's next turn.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
};

use super::connection_limiter::ConnectionPermit;

const FRAME_HEADER: usize = 9;
const FULL_FRAME: usize = 16 << 10;
#[cfg(target_os = "linux")]
const MORE: i32 = libc::MSG_MORE | libc::MSG_NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const MORE: i32 = 0;

pub struct Socket {
    stream: TcpStream,
    is_holding: bool,
    /// The socket holds the permit, because a WebSocket outlives its HTTP connection.
    _permit: ConnectionPermit,
}

impl Socket {
    /// Configures the stream so that the kernel closes it once the client has answered or taken
    /// nothing for `time_limit`.
    pub fn new(stream: TcpStream, permit: ConnectionPermit, time_limit: Duration) -> Self {
        // Live data goes out in small writes, which Nagle's algorithm would hold back.
        let _ = stream.set_nodelay(true);
        let socket = SockRef::from(&stream);
        let period = (time_limit / 5).max(Duration::from_secs(1));
        let _ =
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(period).with_interval(period));
        #[cfg(target_os = "linux")]
        let _ = socket.set_tcp_user_timeout(Some(time_limit));
        Self { stream, is_holding: false, _permit: permit }
    }

    fn poll_hold(&mut self, cx: &mut Context<'_>, frame: &[IoSlice]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream.poll_write_ready(cx))?;
            let send = || SockRef::from(&self.stream).send_vectored_with_flags(frame, MORE);
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => {
                    if !std::mem::replace(&mut self.is_holding, true) {
                        cx.waker().wake_by_ref();
                    }
                    return Poll::Ready(sent);
                }
            }
        }
    }
}

impl AsyncRead for Socket {
    /// Every turn of a connection's task starts with a read, so this is where held frames are sent.
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.is_holding) {
            // Setting this again sends what is held.
            self.stream.set_nodelay(true)?;
        }
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buffer)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match buffers {
            [only] => self.poll_write(cx, only),
            [header, data] if (header.len(), data.len()) == (FRAME_HEADER, FULL_FRAME) => {
                self.poll_hold(cx, buffers)
            }
            _ => Pin::new(&mut self.stream).poll_write_vectored(cx, buffers),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
