//! What can go wrong in the store, grouped by what the caller should do.

use std::{fmt::Display, io, path::PathBuf, sync::Arc};

use bytesize::ByteSize;

use super::{folder::Holder, format::VERSION};

/// A read or a write failed. Each variant stands for one thing that the caller should do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// Try again later.
    #[error(transparent)]
    Transient(#[from] Transient),
    /// Stop writing. Reads still work.
    #[error(transparent)]
    ReadOnly(#[from] ReadOnly),
    /// Ask for other data, since this was dropped on purpose or never loaded. The text names the range
    /// and the remedy.
    #[error("{0}")]
    Absent(Arc<str>),
    /// Repair the data, or do without it.
    #[error("stored data is damaged: {0}")]
    Corrupt(Arc<str>),
    /// Report it. Neither waiting nor a repair is known to help.
    #[error("the storage engine failed: {0}")]
    Internal(Internal),
}

/// A condition that passes without a restart.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Transient {
    #[error(
        "the disk has {} free, and writes stop at {}. They go on once there is room",
        ByteSize(*free), ByteSize(*min_free)
    )]
    DiskFull { free: u64, min_free: u64 },
    /// The blocks are evicted, and the object store does not give them now.
    #[error("the archive is unavailable: {url}: {cause}")]
    Archive { url: Arc<str>, cause: Arc<str> },
}

/// Why the store takes no more writes until it is opened again.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ReadOnly {
    #[error("the store is closed to writes")]
    Closed,
    #[error(
        "a write failed ({0}), so the store refuses further writes. Fix the cause and restart: \
         everything that was acknowledged is kept"
    )]
    WriteFailed(Arc<str>),
    #[error(
        "another node has taken over the streams in {0}, so this one refuses to change them. Send writes to that node"
    )]
    Fenced(Arc<str>),
    #[error(
        "streams cannot be changed, because {0}. Fix the cause and restart: everything that was acknowledged is kept"
    )]
    NotArchived(Arc<str>),
}

/// A failure of RocksDB, of the operating system or of blocklog itself.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Internal {
    #[error(transparent)]
    RocksDb(rocksdb::Error),
    #[error("cannot {action}: {cause}")]
    Io { action: &'static str, cause: Arc<str> },
    /// The thread that did this work panicked, or was stopped.
    #[error("{0} was cut short")]
    Aborted(&'static str),
    /// The data is sound, but this version of blocklog cannot handle it.
    #[error("{0}")]
    Unsupported(Arc<str>),
}

impl StoreError {
    pub const CLOSED: Self = Self::ReadOnly(ReadOnly::Closed);

    /// For `map_err`. The action completes "cannot".
    pub fn io<E: Display>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |error| Internal::Io { action, cause: error.to_string().into() }.into()
    }

    pub fn aborted(work: &'static str) -> Self {
        Internal::Aborted(work).into()
    }

    pub fn unsupported(what: String) -> Self {
        Internal::Unsupported(what.into()).into()
    }

    pub fn corrupt(what: impl Into<Arc<str>>) -> Self {
        Self::Corrupt(what.into())
    }
}

// With `#[from]`, the cause would be the error's source too, and commands would print it twice.
impl From<Internal> for StoreError {
    fn from(cause: Internal) -> Self {
        Self::Internal(cause)
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => Self::Corrupt(error.into_string().into()),
            _ => Internal::RocksDb(error).into(),
        }
    }
}

/// A data folder cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "the data folder {path} is in use by {holder}. Stop that process, or choose another \
         folder with --data-dir"
    )]
    Locked { path: PathBuf, holder: Holder },
    #[error("there is no blocklog store in {0}. Name the folder with --data-dir")]
    Missing(PathBuf),
    #[error(
        "the store in {path} has format version {found}, and this blocklog reads up to \
         version {VERSION}. Nothing was changed. Run the blocklog that wrote it, or a newer one"
    )]
    Version { path: PathBuf, found: u32 },
    #[error(
        "the store is damaged: its last {lost} acknowledged changes cannot be read. Nothing was \
         changed. Restore a backup{}",
        high_water_mark.as_ref().map_or(String::new(), |file| format!(", or delete {} to go on without them", file.display()))
    )]
    Lost { lost: u64, high_water_mark: Option<PathBuf> },
    #[error("{0} holds a database that blocklog did not write. Choose another with --data-dir")]
    Foreign(PathBuf),
    #[error("cannot use {path} as the data folder")]
    Folder { path: PathBuf, source: io::Error },
    #[error("cannot open the store in {path}")]
    Store { path: PathBuf, source: StoreError },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_prints_each_cause_once() {
        let printed = |error: StoreError| format!("{:#}", anyhow::Error::from(error));
        assert_eq!(
            printed(StoreError::io("flush")("no space")),
            "the storage engine failed: cannot flush: no space"
        );
        assert_eq!(printed(StoreError::CLOSED), "the store is closed to writes");
    }
}
