//! Applies access control to responses. It keeps private ones out of shared caches and away from
//! other origins, ends those whose credential ends, and words refusals for HTTP or gRPC.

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
use futures_util::future::BoxFuture;
use hyper::body::{Body as _, Frame};
use tonic::{Code, Status};

use super::{Validity, requirement::PortKind};
use crate::api::{ApiError, cors, origins::Audience};

/// What access control decided about a request, which it must also apply to the response.
#[derive(Default)]
pub struct Admission {
    pub(super) audience: Audience,
    pub(super) is_private: bool,
    pub(super) validity: Option<Validity>,
}

impl Admission {
    pub fn finish(self, port: PortKind, mut response: Response) -> Response {
        // A long-poll may have waited for longer than its credential lasted.
        if let Some(fault) = self.validity.as_ref().and_then(Validity::fault) {
            return refusal(port, ApiError::unauthorized(fault));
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
        match self.validity.filter(|_| response.body().size_hint().exact().is_none()) {
            None => response,
            validity => {
                let ended = Some(Box::pin(Validity::ended(validity)) as _);
                response.map(|body| Body::new(Revocable { body, port, ended }))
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

/// A streaming body that ends when its credential is revoked or expires.
struct Revocable {
    body: Body,
    port: PortKind,
    /// Completes with the reason. It is `None` once the body has been ended for that reason.
    ended: Option<BoxFuture<'static, &'static str>>,
}

impl hyper::body::Body for Revocable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Some(ended) = &mut self.ended else { return Poll::Ready(None) };
        let Poll::Ready(fault) = ended.as_mut().poll(cx) else {
            return Pin::new(&mut self.body).poll_frame(cx);
        };
        self.ended = None;
        let mut trailers = Default::default();
        let is_grpc = self.port == PortKind::Grpc
            && Status::unauthenticated(fault).add_header(&mut trailers).is_ok();
        Poll::Ready(is_grpc.then(|| Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
