//! The CORS headers of every frontend and of refusals.
//!
//! Responses are made for pages of any origin, which is safe because no credential is a cookie that a
//! browser would send unasked. Access control narrows them afterwards if `--allow-read-origin` is
//! set, as `origins` describes. Application streams also let named origins send credentials.
//!
//! The layer in `tower-http` does not fit. It answers a preflight with 200 instead of 204, cannot
//! offer different methods to different origins, and builds a header map for every request, which
//! an append without `Origin` must not pay for.

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::AllowedOrigin;

/// Lets a page of any origin read the response and all of its headers.
pub fn allow_any_origin(headers: &mut HeaderMap) {
    const ANY: HeaderValue = HeaderValue::from_static("*");
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY);
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, ANY);
}

/// Lets a page of a named origin read a response although it sent cookies or the like. Browsers take no `*`
/// in such a response, so the origin and the headers are spelled out.
pub fn allow_credentials(origins: &[AllowedOrigin], request: &HeaderMap, response: &mut HeaderMap) {
    let is_named = |origin: &&HeaderValue| origins.iter().any(|it| it.names(origin.as_bytes()));
    let Some(origin) = request.get(header::ORIGIN).filter(is_named) else { return };
    let names = Vec::from_iter(response.keys().map(HeaderName::as_str)).join(", ");
    let names = HeaderValue::try_from(names).expect("header names are a valid header value");
    response.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, names);
    response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    response.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    if let Some(asked) = request.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        response.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
}

/// Answers a preflight. Without a list of methods, a page may use only GET, HEAD and POST.
pub fn preflight(methods: Option<&'static str>, request_headers: &'static str) -> Response {
    let methods = methods.map(|methods| [(header::ACCESS_CONTROL_ALLOW_METHODS, methods)]);
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_HEADERS, request_headers),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
    ];
    (StatusCode::NO_CONTENT, methods, headers).into_response()
}

/// Middleware that opens a JSON API to pages. Such answers change with every block, so it also
/// forbids caching unless the route says otherwise.
pub async fn json_api(request: Request, next: Next) -> Response {
    let mut response = match *request.method() {
        Method::OPTIONS => preflight(None, "authorization, content-type, last-event-id, x-api-key"),
        _ => next.run(request).await,
    };
    let headers = response.headers_mut();
    allow_any_origin(headers);
    headers.entry(header::X_CONTENT_TYPE_OPTIONS).or_insert(HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}
