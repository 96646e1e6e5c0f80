//! What can be wrong with a dbin file. The caller adds which file it was.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum DbinError {
    #[error("it is empty, or not a dbin file")]
    NotDbin,
    #[error("dbin version {0} is unknown; 0 and 1 are read")]
    Version(u8),
    #[error("it is cut short after {0} blocks")]
    Cut(u64),
    #[error("it is damaged after {0} blocks: {1}")]
    Damaged(u64, String),
    #[error("it changed while it was being read")]
    Changed,
    #[error("it cannot be read: {0}")]
    Io(#[from] io::Error),
}
