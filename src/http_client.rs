//! The starting point of every outgoing HTTP request.

/// A client that goes straight to its target: no proxy from the environment, and no redirects.
/// The system's certificates are loaded only for `https`, so plain HTTP works without any.
pub fn builder(https: bool) -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder()
        .user_agent(concat!("blocklog/", env!("CARGO_PKG_VERSION")))
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none());
    if https { builder } else { builder.tls_certs_only([]) }
}

/// Whether the answer came from a gRPC server, which means that the wrong port was named.
pub fn is_grpc(response: &reqwest::Response) -> bool {
    let content_type = response.headers().get(reqwest::header::CONTENT_TYPE);
    content_type.is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
}
