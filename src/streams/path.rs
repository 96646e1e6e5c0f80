//! A stream's path below the stream root, after percent-decoding.

use std::{fmt, sync::Arc};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamPath(Arc<str>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidPath {
    #[error("the path is longer than the limit of {0} bytes")]
    TooLong(usize),
    #[error("the path has a segment that is empty, \".\" or \"..\"")]
    Segment,
    #[error("the path holds a control character")]
    Control,
    #[error("paths under {0}/ are reserved")]
    Reserved(&'static str),
}

impl StreamPath {
    /// Where chains appear as read-only streams.
    pub const CHAINS: &str = "chains";
    /// Where the protocol's control routes are.
    pub const CONTROL: &str = "__ds";

    pub fn parse(text: &str, max_bytes: usize) -> Result<Self, InvalidPath> {
        if text.len() > max_bytes {
            return Err(InvalidPath::TooLong(max_bytes));
        }
        // Proxies and clients rewrite such segments, so they could not be addressed reliably.
        let segments = || text.as_bytes().split(|byte| *byte == b'/');
        if segments().any(|segment| matches!(segment, b"" | b"." | b"..")) {
            return Err(InvalidPath::Segment);
        }
        if text.chars().any(char::is_control) {
            return Err(InvalidPath::Control);
        }
        let first = segments().next();
        match [Self::CHAINS, Self::CONTROL].into_iter().find(|word| first == Some(word.as_bytes()))
        {
            Some(reserved) => Err(InvalidPath::Reserved(reserved)),
            None => Ok(Self(text.into())),
        }
    }

    /// Wraps a path from the store without checking it, since it was checked before it was stored.
    pub(super) fn stored(path: &Arc<str>) -> Self {
        Self(path.clone())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn to_shared(&self) -> Arc<str> {
        self.0.clone()
    }
}

impl fmt::Display for StreamPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
