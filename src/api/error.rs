//! HTTP errors, all in one shape: `{"error": {"code", "message"}}`.

use axum::{
    Json,
    extract::rejection::{PathRejection, QueryRejection},
    http::{HeaderName, HeaderValue, StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use serde_json::{Value, json};

use crate::store::{StoreError, Transient};

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    body: Value,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, body: json!({"code": code, "message": message.into()}), headers: Vec::new() }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "BAD_REQUEST", message)
    }

    pub fn unauthorized(message: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", message)
            .header(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "FORBIDDEN", message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "NOT_FOUND", message)
    }

    /// Makes a 503 for a request that may well work in a moment.
    pub fn retry(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message)
            .header(header::RETRY_AFTER, HeaderValue::from(1))
    }

    pub fn method_not_allowed(allowed: &'static str, message: &str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", message)
            .header(header::ALLOW, HeaderValue::from_static(allowed))
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub fn message(&self) -> &str {
        self.body["message"].as_str().unwrap_or_default()
    }

    /// Returns the code, the message and any details as JSON.
    pub fn into_body(self) -> Value {
        self.body
    }

    /// Adds a field beside the code and the message.
    pub fn detail(mut self, name: &str, value: Value) -> Self {
        self.body[name] = value;
        self
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let always =
            [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
        (self.status, always, AppendHeaders(self.headers), Json(json!({"error": self.body})))
            .into_response()
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        let message = error.to_string();
        match error {
            StoreError::ReadOnly(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "WRITES_REFUSED", message)
            }
            StoreError::Transient(Transient::DiskFull { .. }) => {
                Self::new(StatusCode::INSUFFICIENT_STORAGE, "DISK_FULL", message)
                    .header(header::RETRY_AFTER, HeaderValue::from(5))
            }
            StoreError::Transient(Transient::Archive { .. }) => {
                Self::retry("ARCHIVE_UNAVAILABLE", message)
            }
            StoreError::Absent(_) => Self::new(StatusCode::GONE, "OFFSET_GONE", message),
            StoreError::Internal(_) | StoreError::Corrupt(_) => {
                tracing::error!("a request failed: {message}");
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "INTERNAL", message)
            }
        }
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        let text = rejection.body_text();
        let rewordings = [
            ("Failed to deserialize query string: ", ""),
            ("unknown variant", "unknown value"),
            ("missing field", "missing parameter"),
            ("duplicate field", "repeated parameter"),
        ];
        let reword = |text: String, (theirs, ours): (&str, &str)| text.replacen(theirs, ours, 1);
        Self::bad_request(rewordings.into_iter().fold(text, reword))
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}
