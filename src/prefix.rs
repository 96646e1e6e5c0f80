//! The start of streams' paths, in whole segments, which keys, retention and quotas apply to.

use std::{fmt, str::FromStr};

use bincode::{Decode, Encode};
use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 1024;

/// `a/` covers every path below `a`. `a` covers those and `a` itself, but never `ab`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, Deserialize)]
pub struct Prefix(String);

impl Prefix {
    /// A list that covers every path.
    pub const ALL: &[Self] = &[Self(String::new())];

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn covers(&self, path: &str) -> bool {
        let ends_segment = self.0.is_empty() || self.0.ends_with('/');
        path.strip_prefix(&self.0)
            .is_some_and(|rest| ends_segment || rest.is_empty() || rest.starts_with('/'))
    }
}

pub fn any_covers(prefixes: &[Prefix], path: &str) -> bool {
    prefixes.iter().any(|prefix| prefix.covers(path))
}

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // An empty text is more likely a variable that was not set than a wish to cover everything.
        let text = match text.trim() {
            "" => return Err("a prefix cannot be empty. / stands for all streams"),
            "/" => return Ok(Self(String::new())),
            text => text.strip_prefix('/').unwrap_or(text),
        };
        let mut segments = text.strip_suffix('/').unwrap_or(text).split('/');
        if text.starts_with("v1/stream/") || text.starts_with("v1/streams/") {
            Err("a prefix is a path below /v1/stream/, so leave that out")
        } else if text.contains('*') {
            Err("a prefix has no wildcards. users/7/ covers all that is below it")
        } else if segments.clone().next() == Some("chains") {
            Err("a prefix is for application streams, and not for chains")
        } else if segments.any(|it| matches!(it, "" | "." | ".."))
            || text.contains(char::is_control)
        {
            Err("a prefix has no control character, and no segment that is empty, . or ..")
        } else if text.len() > MAX_BYTES {
            Err("a prefix has at most 1024 bytes")
        } else {
            Ok(Self(text.to_owned()))
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_empty() { "/" } else { &self.0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_covers_whole_segments() {
        let covered = |prefix: &str| {
            let prefix: Prefix = prefix.parse().unwrap();
            ["a", "a/b", "ab", "ab/c", "b/a"].map(|path| u8::from(prefix.covers(path)))
        };
        assert_eq!(covered("a"), [1, 1, 0, 0, 0]);
        assert_eq!(covered(" /a/ "), [0, 1, 0, 0, 0]);
        assert_eq!(covered("/"), [1; 5]);
        for text in ["", " ", "//", "a//b", "a/../b", "a/*", "/v1/stream/a", "chains/x", "a\nb"] {
            assert!(text.parse::<Prefix>().is_err(), "{text}");
        }
    }
}
