//! Opens a WebSocket or an IPC socket, as a sink and a stream of whole JSON messages.

use std::{pin::Pin, sync::Arc};

use bytes::{Bytes, BytesMut};
use futures_util::{Sink, SinkExt, Stream, StreamExt, TryStreamExt, future, sink, stream};
use percent_encoding::percent_decode_str;
use reqwest::header::AUTHORIZATION;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::{TlsConnector, rustls};
use tokio_tungstenite::tungstenite::{
    self, Message, client::IntoClientRequest, handshake::client::Request, protocol::WebSocketConfig,
};

use super::{CallError, reply};
use crate::ingest::{remote::with_causes, rpc::Upstream};

const READ_BYTES: usize = 64 << 10;

pub struct Messages {
    pub outgoing: Pin<Box<dyn Sink<String, Error = CallError> + Send>>,
    pub incoming: Pin<Box<dyn Stream<Item = Result<Bytes, CallError>> + Send>>,
}

fn unreachable(error: impl std::error::Error + 'static) -> CallError {
    CallError::Unreachable(with_causes(&error))
}

pub async fn connect(upstream: &Upstream) -> Result<Messages, CallError> {
    if let Some(path) = upstream.endpoint.ipc_path() {
        return Ok(ipc(UnixStream::connect(path).await.map_err(unreachable)?));
    }
    let url = upstream.endpoint.url();
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
    let port = url.port_or_known_default().unwrap_or_default();
    let stream = TcpStream::connect((&host[..], port)).await.map_err(unreachable)?;
    stream.set_nodelay(true).map_err(unreachable)?;
    let request = handshake(upstream)?;
    if !upstream.endpoint.is_tls() {
        return websocket(request, stream).await;
    }
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config.map_err(unreachable)?.with_root_certificates(roots).with_no_client_auth();
    let name = host.try_into().map_err(unreachable)?;
    let secured = TlsConnector::from(Arc::new(config)).connect(name, stream).await;
    websocket(request, secured.map_err(unreachable)?).await
}

/// Builds the opening request. A user name and password in the URL become Basic credentials, as
/// they do over HTTP.
fn handshake(upstream: &Upstream) -> Result<Request, CallError> {
    let url = upstream.endpoint.url();
    let mut request = url.as_str().into_client_request().map_err(unreachable)?;
    if !url.username().is_empty() || url.password().is_some() {
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let pair = Vec::from_iter(percent_decode_str(&pair));
        let value = format!("Basic {}", base64_simd::STANDARD.encode_to_string(pair));
        request.headers_mut().insert(AUTHORIZATION, value.parse().map_err(unreachable)?);
    }
    request.headers_mut().extend(upstream.headers.clone());
    Ok(request)
}

async fn websocket(
    request: Request,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Messages, CallError> {
    let limit = Some(reply::MAX_BYTES);
    let config = WebSocketConfig::default().max_message_size(limit).max_frame_size(limit);
    let opened = tokio_tungstenite::client_async_with_config(request, stream, Some(config)).await;
    let (socket, _) = opened.map_err(|error| match error {
        tungstenite::Error::Http(response) if response.status() == 429 => CallError::Limited(None),
        tungstenite::Error::Http(response) => {
            CallError::Unreachable(format!("the WebSocket handshake got {}", response.status()))
        }
        error => unreachable(error),
    })?;
    let (outgoing, incoming) = socket.split();
    let outgoing = outgoing.sink_map_err(unreachable).with(|text| future::ok(Message::text(text)));
    let data =
        |message: Message| (message.is_text() || message.is_binary()).then(|| message.into_data());
    let incoming = incoming.map_err(unreachable).try_filter_map(move |it| future::ok(data(it)));
    Ok(Messages { outgoing: Box::pin(outgoing), incoming: Box::pin(incoming) })
}

fn ipc(socket: UnixStream) -> Messages {
    let (reading, writing) = socket.into_split();
    let outgoing = sink::unfold(writing, async |mut writing, text: String| {
        writing.write_all((text + "\n").as_bytes()).await.map_err(unreachable)?;
        Ok(writing)
    });
    let incoming =
        stream::try_unfold((reading, Splitter::default()), async |(mut reading, mut splitter)| {
            loop {
                if let Some(message) = splitter.next() {
                    return Ok(Some((message, (reading, splitter))));
                }
                if splitter.buffer.len() > reply::MAX_BYTES {
                    return Err(reply::too_large());
                }
                splitter.buffer.reserve(READ_BYTES);
                if reading.read_buf(&mut splitter.buffer).await.map_err(unreachable)? == 0 {
                    return Ok(None);
                }
            }
        });
    Messages { outgoing: Box::pin(outgoing), incoming: Box::pin(incoming) }
}

/// Finds where each JSON value in a stream ends, because not every node puts a newline there.
#[derive(Default)]
struct Splitter {
    buffer: BytesMut,
    /// How much of the buffer has been scanned.
    scanned: usize,
    depth: usize,
    is_in_string: bool,
}

impl Splitter {
    fn next(&mut self) -> Option<Bytes> {
        loop {
            let rest = self.buffer.get(self.scanned..)?;
            let skipped = match self.is_in_string {
                true => memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len()),
                false => 0,
            };
            self.scanned += skipped;
            let byte = *rest.get(skipped)?;
            self.scanned += 1;
            match byte {
                b'"' => self.is_in_string = !self.is_in_string,
                b'\\' => self.scanned += 1,
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' if self.depth > 1 => self.depth -= 1,
                b'}' | b']' => {
                    self.depth = 0;
                    return Some(self.buffer.split_to(std::mem::take(&mut self.scanned)).freeze());
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_split_alike_however_their_bytes_arrive() {
        let messages = [r#"{"a":"}\"\\","b":[{}]}"#, "\n[1,\"]\"]", "{}"];
        for size in 1..=messages.concat().len() {
            let mut splitter = Splitter::default();
            let mut found = Vec::new();
            for part in messages.concat().as_bytes().chunks(size) {
                splitter.buffer.extend_from_slice(part);
                found.extend(std::iter::from_fn(|| splitter.next()));
            }
            assert_eq!(found, messages);
        }
    }
}
