//! The address of a remote source, which is printed without the key that it may hold.

use std::{
    fmt,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use percent_encoding::percent_decode_str;
use url::Url;

use super::{IngestError, Origin};
use crate::{address, text};

/// A shorter part of a URL, such as `v2`, is no key.
const MIN_SECRET_LEN: usize = 6;
const MAX_CAUSE_LEN: usize = 400;

/// The URL of a remote source. It may hold a key, so only its scheme, host and port are printed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Endpoint(Url);

impl Endpoint {
    /// Parses an HTTP URL. With no scheme, a loopback address is taken as plain HTTP and any other
    /// as TLS. The error does not repeat the text, which may hold a key.
    pub fn parse(text: &str) -> Result<Self, String> {
        let endpoint = Some(Self::parse_url(text)?).filter(Self::is_http);
        endpoint.ok_or_else(|| "the URL must start with http:// or https://".to_owned())
    }

    /// Parses the address of a JSON-RPC node, which may also be a WebSocket or an IPC socket.
    pub fn parse_rpc(text: &str) -> Result<Self, String> {
        if let Some(path) = Self::ipc_path_in(text.trim()) {
            let url =
                std::path::absolute(path).ok().and_then(|path| Url::from_file_path(path).ok());
            return url.map(Self).ok_or_else(|| "the path of the IPC socket is empty".to_owned());
        }
        let is_known = |it: &Self| it.is_http() || matches!(it.0.scheme(), "ws" | "wss");
        Some(Self::parse_url(text)?).filter(is_known).ok_or_else(|| {
            "the URL must start with http://, https://, ws:// or wss://, or be an IPC path"
                .to_owned()
        })
    }

    /// Returns the path in a text that names an IPC socket. The socket need not exist yet if its
    /// name or a scheme shows what it is.
    pub fn ipc_path_in(text: &str) -> Option<&Path> {
        if let Some(path) = text.strip_prefix("ipc://").or(text.strip_prefix("unix://")) {
            return Some(Path::new(path));
        }
        let path = Path::new(text);
        let is_named = path.extension().is_some_and(|it| it == "ipc" || it == "sock");
        let exists = || path.metadata().is_ok_and(|it| it.file_type().is_socket());
        // Standard input may be a socket too.
        (is_named && !address::is_plainly_url(text) || !text.starts_with("/dev/") && exists())
            .then_some(path)
    }

    fn parse_url(text: &str) -> Result<Self, String> {
        let text = text.trim();
        address::check_not_path(text)?;
        let is_local = ["localhost:", "127.0.0.1:", "[::1]:"].iter().any(|at| text.starts_with(at));
        let whole = match text.split_once("://") {
            Some(("grpc", rest)) => format!("http://{rest}"),
            Some(("grpcs", rest)) => format!("https://{rest}"),
            Some(_) => text.to_owned(),
            None => format!("{}://{text}", if is_local { "http" } else { "https" }),
        };
        Url::parse(&whole).map(Self).map_err(|error| format!("the URL is not valid: {error}"))
    }

    pub fn without_repeats(all: impl IntoIterator<Item = Self>) -> Vec<Self> {
        all.into_iter().collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }

    /// Whether it is on this host, which may come with a port.
    pub fn is_at(&self, host: &str) -> bool {
        let Some(own) = self.0.host_str() else { return false };
        let port = self.0.port_or_known_default().unwrap_or_default();
        host.eq_ignore_ascii_case(own) || host.eq_ignore_ascii_case(&format!("{own}:{port}"))
    }

    pub(super) fn is_http(&self) -> bool {
        matches!(self.0.scheme(), "http" | "https")
    }

    pub(super) fn ipc_path(&self) -> Option<PathBuf> {
        self.0.to_file_path().ok().filter(|_| self.0.scheme() == "file")
    }

    /// Returns the whole URL, key included. Use it only to make a request.
    pub(super) fn url(&self) -> &Url {
        &self.0
    }

    pub(super) fn is_tls(&self) -> bool {
        matches!(self.0.scheme(), "https" | "wss")
    }

    pub(super) fn origin(&self) -> Origin {
        Origin::named(self.to_string())
    }

    /// Makes the error for a failure that may be temporary.
    pub(super) fn failure(&self, cause: impl fmt::Display) -> IngestError {
        IngestError::Remote(self.origin(), self.scrub(cause, []))
    }

    /// Makes a server's words fit to print. Servers quote requests in their messages, so any part of
    /// the URL or of `more` that may be a key is removed.
    pub(super) fn scrub<'a>(
        &'a self,
        cause: impl fmt::Display,
        more: impl IntoIterator<Item = &'a str>,
    ) -> String {
        let mut cause = self.without_secrets(cause.to_string(), more);
        cause.truncate(cause.floor_char_boundary(MAX_CAUSE_LEN));
        text::printable(cause.as_bytes())
    }

    pub(super) fn without_secrets<'a>(
        &'a self,
        mut text: String,
        more: impl IntoIterator<Item = &'a str>,
    ) -> String {
        let url = &self.0;
        let query = url.query().unwrap_or_default().split(['&', '=']);
        let path = url.path().split('/').filter(|_| url.has_host());
        let parts = path.chain(query).chain([url.username()]).chain(more);
        let parts = parts.filter(|part| part.len() >= MIN_SECRET_LEN).chain(url.password());
        for part in parts.filter(|part| !part.is_empty()) {
            let decoded = percent_decode_str(part).decode_utf8_lossy();
            text = text.replace(part, "…").replace(&*decoded, "…");
        }
        text
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ipc_path() {
            Some(path) => f.write_str(&text::printable(path.as_os_str().as_encoded_bytes())),
            None => f.write_str(&self.0.origin().ascii_serialization()),
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_url_that_may_be_a_key_is_shown() {
        let url = "https://someone:pw@node.example:8545/v2/KEY-IN-PATH?apikey=KEY%2Bin-query";
        let endpoint = Endpoint::parse(url).unwrap();
        let printed = endpoint.failure("v2 refuses KEY-IN-PATH, KEY+in-query and someone:pw\n");
        assert_eq!(printed.to_string(), "https://node.example:8545: v2 refuses …, … and …:…\\n");
        assert_eq!(format!("{endpoint:?}"), "https://node.example:8545");
        assert!(!Endpoint::parse("wss://node.example/KEY").unwrap_err().contains("KEY"));
    }

    #[test]
    fn a_json_rpc_node_may_be_behind_a_websocket_or_an_ipc_socket() {
        let printed = |text| Endpoint::parse_rpc(text).unwrap().to_string();
        assert_eq!(printed("wss://node.example/KEY"), "wss://node.example");
        assert_eq!(printed("/run/my node/geth.ipc"), "/run/my node/geth.ipc");
        assert_eq!(printed("ipc:///run/geth"), "/run/geth");
        assert_eq!(printed("https://node.example/KEY.ipc"), "https://node.example");
        assert!(Endpoint::parse_rpc("file:///run/geth").is_err());
    }

    #[test]
    fn a_bare_address_uses_tls_unless_it_is_loopback() {
        let printed = |text| Endpoint::parse(text).unwrap().to_string();
        assert_eq!(printed("node.example:443"), "https://node.example");
        assert_eq!(printed("localhost:7171"), "http://localhost:7171");
        assert_eq!(printed("grpc://node.example:9000"), "http://node.example:9000");
    }
}
