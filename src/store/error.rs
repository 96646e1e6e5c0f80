//! What can go wrong in the store, grouped by what the caller should do.

use std::{io, path::PathBuf, sync::Arc};

use bytesize::ByteSize;

use super::{folder::Holder, format::VERSION};

/// A read or a write failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the storage engine failed: {0}")]
    Engine(Arc<str>),
    #[error("stored data is damaged: {0}")]
    Corrupt(Arc<str>),
    #[error(
        "a write failed ({0}), so the store refuses further writes. Fix the cause and restart: \
         everything that was acknowledged is kept"
    )]
    WriteFailed(Arc<str>),
    /// Data that was dropped on purpose, or never loaded. The text names the range and the remedy.
    #[error("{0}")]
    Absent(Arc<str>),
    #[error(
        "the disk has {} free, and writes stop at {}. They go on once there is room",
        ByteSize(*free), ByteSize(*min_free)
    )]
    Full { free: u64, min_free: u64 },
    /// The archive cannot be reached now. Trying again may work.
    #[error("the archive is unavailable: {0}")]
    Unavailable(Arc<str>),
    #[error("the store is closed to writes")]
    Closed,
}

impl StoreError {
    pub(super) fn io(action: &str) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Engine(format!("cannot {action}: {error}").into())
    }

    pub fn corrupt(what: impl Into<Arc<str>>) -> Self {
        Self::Corrupt(what.into())
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => Self::Corrupt(error.into_string().into()),
            _ => Self::Engine(error.into_string().into()),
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
