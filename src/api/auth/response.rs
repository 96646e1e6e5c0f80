//! Applies access control to responses. It keeps private ones out of shared caches and away from
//! other origins, ends those whose key is revoked, and words refusals for HTTP or gRPC.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use axum::{
    body::{Body, Bytes},
    http::{
        HeaderValue, StatusCode,
        header::{CACHE_CONTROL, RETRY_AFTER},
    },
    response::{IntoResponse, Response},
};
use hyper::body::{Body as _, Frame};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::{Code, Status};

use super::requirement::PortKind;
use crate::api::{ApiError, cors, origins::Audience};

const REVOKED: &str = "the API key was revoked";

/// What access control decided about a request, which it must also apply to the response.
#[derive(Default)]
pub struct Admission {
    pub(super) audience: Audience,
    pub(super) is_private: bool,
    pub(super) revoked: Option<CancellationToken>,
}

impl Admission {
    pub fn finish(self, port: PortKind, mut response: Response) -> Response {
        // A long-poll may have waited for longer than its key lasted.
        if self.revoked.as_ref().is_some_and(CancellationToken::is_cancelled) {
            return refusal(port, ApiError::unauthorized(REVOKED));
        }
        self.audience.apply(response.headers_mut());
        if self.is_private && port == PortKind::Http {
            let given = response.headers().get(CACHE_CONTROL).and_then(|value| value.to_str().ok());
            let private = match given.unwrap_or("no-store") {
                given if given.contains("no-store") => given.to_owned(),
                given => format!("private, {}", given.trim_start_matches("public, ")),
            };
            let private =
                HeaderValue::try_from(private).unwrap_or(HeaderValue::from_static("no-store"));
            response.headers_mut().insert(CACHE_CONTROL, private);
        }
        match self.revoked.filter(|_| response.body().size_hint().exact().is_none()) {
            None => response,
            Some(token) => {
                let revoked = Some(Box::pin(token.cancelled_owned()));
                response.map(|body| Body::new(Revocable { body, port, revoked }))
            }
        }
    }
}

/// Turns an error into a response in the port's protocol.
pub fn refusal(port: PortKind, error: ApiError) -> Response {
    if port == PortKind::Http {
        let mut response = error.into_response();
        // A page must be able to read why it was refused.
        cors::allow_any_origin(response.headers_mut());
        return response;
    }
    let code = match error.status() {
        StatusCode::UNAUTHORIZED => Code::Unauthenticated,
        StatusCode::TOO_MANY_REQUESTS => Code::ResourceExhausted,
        StatusCode::SERVICE_UNAVAILABLE => Code::Unavailable,
        _ => Code::PermissionDenied,
    };
    let mut response: Response = Status::new(code, error.message()).into_http();
    let pause = error.into_response().headers_mut().remove(RETRY_AFTER);
    response.headers_mut().extend(pause.map(|seconds| (RETRY_AFTER, seconds)));
    response
}

/// A streaming body that ends when its API key is revoked.
struct Revocable {
    body: Body,
    port: PortKind,
    /// Completes when the key is revoked. It is `None` once the body has been ended for that
    /// reason.
    revoked: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
}

impl hyper::body::Body for Revocable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Some(revoked) = &mut self.revoked else { return Poll::Ready(None) };
        if revoked.as_mut().poll(cx).is_pending() {
            return Pin::new(&mut self.body).poll_frame(cx);
        }
        self.revoked = None;
        let mut trailers = Default::default();
        let is_grpc = self.port == PortKind::Grpc
            && Status::unauthenticated(REVOKED).add_header(&mut trailers).is_ok();
        Poll::Ready(is_grpc.then(|| Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
