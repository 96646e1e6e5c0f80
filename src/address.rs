//! URLs as people type them: telling one from a file path, and showing one without its secrets.

use std::path::Path;

/// Endings of file names that people give where a URL belongs.
const FILE_EXTENSIONS: [&str; 13] = [
    "dbin", "era1", "erae", "ere", "fire", "gz", "ipc", "json", "log", "sock", "toml", "txt", "zst",
];

/// Whether the text has a scheme, or starts with a host and a port.
pub fn is_plainly_url(text: &str) -> bool {
    let authority = text.split(['/', '?']).next().unwrap_or_default();
    let host_and_port = authority.rsplit('@').next().unwrap_or_default();
    let has_port = host_and_port.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty() && !host.starts_with(['.', '~']) && port.parse::<u16>().is_ok()
    });
    text.contains("://") || has_port
}

/// Refuses text that is more likely a file path than a host, so that it is never looked up in DNS.
/// The error does not repeat the text, which may hold a key.
pub fn check_not_path(text: &str) -> Result<(), &'static str> {
    if is_plainly_url(text) {
        return Ok(());
    }
    let host = text.split(['/', '?']).next().unwrap_or_default();
    let is_host =
        (host.contains('.') || host == "localhost" || host.starts_with('[') || host == text)
            && !host.is_empty()
            && !host.starts_with(['.', '~'])
            && !text.contains('\\');
    let extension = Path::new(text).extension().and_then(|extension| extension.to_str());
    let is_file_name = extension.is_some_and(|extension| FILE_EXTENSIONS.contains(&extension));
    if is_host && !is_file_name && !Path::new(text).exists() {
        return Ok(());
    }
    Err("this looks like a file path, and a URL is needed. Start it with http:// or https://")
}

/// The text with every URL in it cut down to its scheme, host and port, since the rest may be a
/// key.
pub fn without_secrets(text: &str) -> String {
    let mut parts = text.split("://");
    let mut redacted = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let is_end = |c: char| c.is_whitespace() || c == '\'' || c == '"';
        let (url, after) = part.split_at(part.find(is_end).unwrap_or(part.len()));
        redacted.extend(["://", &host_of(url), after]);
    }
    redacted
}

/// The same for text that is one URL, with or without its scheme.
pub fn without_secret(url: &str) -> String {
    match url.split_once("://") {
        Some((scheme, rest)) => format!("{scheme}://{}", host_of(rest)),
        None => host_of(url),
    }
}

/// The host and port of what follows a URL's scheme, with a mark if anything more was there.
fn host_of(url: &str) -> String {
    let url = url.rsplit_once('@').map_or(url, |(_, rest)| rest);
    let (host, rest) = url.split_at(url.find(['/', '?', '#']).unwrap_or(url.len()));
    format!("{host}{}", if rest.len() > 1 { "/…" } else { rest })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_not_taken_for_a_host() {
        for path in [
            "/var/run/geth.ipc",
            "./blocks",
            "../blocks",
            "~/.ethereum/geth.ipc",
            "geth.ipc",
            "data.old/geth.ipc",
            "merged-blocks/",
            "blocks.fire.zst",
            "2024-01-01T10:00.fire",
            r"C:\blocks.old",
            "",
        ] {
            assert!(check_not_path(path).is_err() && !is_plainly_url(path), "{path}");
        }
        for url in ["https://a/b.json", "geth:8545", "u:p@node.example:443/k.json", "[::1]:7171"] {
            assert!(check_not_path(url).is_ok() && is_plainly_url(url), "{url}");
        }
        for url in ["node.example", "node.example/v2/KEY", "localhost", "geth"] {
            assert_eq!(check_not_path(url), Ok(()), "{url}");
        }
    }

    #[test]
    fn only_the_scheme_host_and_port_of_a_url_are_shown() {
        assert_eq!(
            without_secrets(
                "'https://u:p@a.example:1/KEY' or wss://b?k=KEY, not http://c/ or s3://d"
            ),
            "'https://a.example:1/…' or wss://b/… not http://c/ or s3://d"
        );
    }
}
