//! Connects to an endpoint, and says in plain words why a call to it failed.

use std::{
    error::Error,
    io::{self, ErrorKind},
    task::{Context, Poll},
    time::Duration,
};

use axum::http::{self, StatusCode, header::CONTENT_TYPE};
use tokio_rustls::rustls::{self, CertificateError};
use tonic::{
    Code, Status,
    body::Body,
    codegen::{BoxFuture, Service, StdError},
    transport::{self, Channel, ClientTlsConfig},
};

use crate::ingest::{Endpoint, IngestError, remote::with_causes};

const PING_INTERVAL: Duration = Duration::from_secs(30);
const WINDOW_BYTES: u32 = 16 << 20;

/// Whether an endpoint had begun to answer when a call failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Opening,
    Streaming,
}

pub struct Connector {
    builder: transport::Endpoint,
    is_tls: bool,
}

impl Connector {
    pub fn new(endpoint: &Endpoint, timeout: Duration) -> Result<Self, IngestError> {
        let mut builder = transport::Endpoint::from_shared(endpoint.to_string())
            .map_err(|_| endpoint.failure("its host name cannot be used in a request"))?
            .connect_timeout(timeout)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(timeout)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        if endpoint.is_tls() {
            let tls = ClientTlsConfig::new().with_native_roots();
            builder = builder.tls_config(tls).map_err(|error| {
                endpoint.failure(format_args!(
                    "TLS cannot be set up. Check that the system, or SSL_CERT_FILE, has root \
                     certificates ({})",
                    with_causes(&error)
                ))
            })?;
        }
        Ok(Self { builder, is_tls: endpoint.is_tls() })
    }

    /// Makes a new connection. Each stream gets its own, so that a load balancer can send a retry
    /// to another server.
    pub fn connect(&self) -> Connection {
        Connection(self.builder.connect_lazy())
    }

    pub fn explain(&self, status: &Status, stage: Stage) -> String {
        let Some(source) = status.source() else { return refusal(status) };
        tracing::debug!("a Firehose call failed: {}", with_causes(source));
        if let Some(cause) = causes(source).find_map(|cause| self.recognize(cause, stage)) {
            return cause;
        }
        match (stage, self.is_tls) {
            (Stage::Streaming, _) => "the connection was lost".to_owned(),
            (Stage::Opening, true) => {
                "it closed the connection without an answer. If the port does not use TLS, write \
                 http:// before the address"
                    .to_owned()
            }
            (Stage::Opening, false) => {
                "it closed the connection, or answered with something other than gRPC. Check the \
                 port, and if it uses TLS, write https:// before the address"
                    .to_owned()
            }
        }
    }

    fn recognize(&self, cause: &(dyn Error + 'static), stage: Stage) -> Option<String> {
        if let Some(answer) = cause.downcast_ref::<NotGrpc>() {
            return Some(answer.to_string());
        }
        if let Some(error) = cause.downcast_ref::<rustls::Error>() {
            return Some(tls_failure(error));
        }
        if cause.downcast_ref::<hyper::Error>().is_some_and(hyper::Error::is_timeout) {
            return Some("it has stopped answering pings".to_owned());
        }
        // These errors have no public type.
        let text = match (cause.downcast_ref().map(io::Error::kind), &*cause.to_string()) {
            (Some(ErrorKind::ConnectionRefused), _) => {
                "the connection was refused, so nothing is listening on that port"
            }
            (Some(ErrorKind::TimedOut), _) if stage == Stage::Opening => {
                "no connection was made within --request-timeout. Check the address and any firewall"
            }
            (Some(ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable), _) => {
                "there is no route to that host"
            }
            (_, "dns error") => "its host name cannot be resolved",
            (_, "HTTP/2 was not negotiated.") => {
                "it offers TLS but not HTTP/2, which gRPC needs. Check the port and any proxy"
            }
            (_, "tcp connect error" | "tcp open error") => {
                let known = causes(cause).skip(1).find_map(|cause| self.recognize(cause, stage));
                return known.or_else(|| Some(format!("cannot connect: {}", cause.source()?)));
            }
            _ => return None,
        };
        Some(text.to_owned())
    }
}

/// Returns an error and all its causes. `Error::source` skips the error that an I/O error wraps, so
/// that one is unwrapped here.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| {
        match (*error).downcast_ref().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped as &(dyn Error + 'static)),
            None => (*error).source(),
        }
    })
}

fn tls_failure(error: &rustls::Error) -> String {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    match error {
        InvalidMessage(_) => {
            "it does not answer with TLS. For plain text, write http:// before the address"
                .to_owned()
        }
        InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            "its certificate is not signed by a trusted authority. To trust another, name its \
             certificate in SSL_CERT_FILE"
                .to_owned()
        }
        InvalidCertificate(cause) => format!("its certificate is refused: {cause}"),
        AlertReceived(rustls::AlertDescription::NoApplicationProtocol) => {
            "it offers TLS but not HTTP/2, which gRPC needs. Check the port and any proxy"
                .to_owned()
        }
        error => format!("TLS failed: {error}"),
    }
}

/// Describes a gRPC status that the endpoint sent, or that came from decoding its messages.
fn refusal(status: &Status) -> String {
    let message = status.message();
    let meaning = match status.code() {
        _ if message.contains("missing grpc-status trailer")
            || message.contains("Unexpected EOF") =>
        {
            return "the stream was cut off, perhaps by a proxy".to_owned();
        }
        _ if message.contains("invalid compression flag")
            || message.contains("failed to decode") =>
        {
            return "it sent something that is not a Firehose response".to_owned();
        }
        Code::Unimplemented => "it speaks gRPC, but does not serve sf.firehose.v2.Stream",
        Code::Unauthenticated => "it wants a valid --firehose-token or --firehose-api-key",
        Code::PermissionDenied => "it does not allow this token or key to stream",
        Code::InvalidArgument | Code::FailedPrecondition | Code::NotFound => {
            "it refuses the request"
        }
        Code::Unavailable => "it is unavailable",
        Code::ResourceExhausted | Code::OutOfRange => "a limit is exceeded",
        _ => "the call failed",
    };
    if message.is_empty() { meaning.to_owned() } else { format!("{meaning}: {message}") }
}

/// An answer from a web server or a proxy.
#[derive(Debug, thiserror::Error)]
#[error("it answers with HTTP {0} instead of gRPC. {advice}", advice = advice(*.0))]
struct NotGrpc(StatusCode);

fn advice(status: StatusCode) -> &'static str {
    match status.as_u16() {
        401 | 403 => "Check the port, and --firehose-token or --firehose-api-key",
        429 => "Its rate limit is exceeded",
        502..=504 => "The server behind a proxy may be down",
        _ => "This is an HTTP port, and Firehose needs the gRPC port",
    }
}

/// A channel that fails on a response that is not gRPC, whose body tonic would try to decode.
pub struct Connection(Channel);

impl Service<http::Request<Body>> for Connection {
    type Response = http::Response<Body>;
    type Error = StdError;
    type Future = BoxFuture<Self::Response, StdError>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), StdError>> {
        self.0.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let response = self.0.call(request);
        Box::pin(async move {
            let response = response.await?;
            let headers = response.headers();
            let status = response.status();
            let content_type = headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
            let is_grpc = headers.contains_key(Status::GRPC_STATUS)
                || status.is_success()
                    && content_type.is_some_and(|name| name.starts_with(b"application/grpc"));
            if is_grpc { Ok(response) } else { Err(NotGrpc(status).into()) }
        })
    }
}
