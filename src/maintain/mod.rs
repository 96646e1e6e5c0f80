//! Maintenance of a store: retention, archiving, compaction, verification, rewinding and export.
//!
//! Every job is a series of batches that each leave the store consistent. A job may therefore be
//! killed at any moment, and finishes when it is run again. Every function here that is not async
//! blocks the thread.

pub mod archiving;
pub mod compact;
pub mod export;
pub mod jobs;
pub mod refetch;
mod retention;
pub mod rewind;
pub mod salvage;
pub mod verify;

use std::{io, ops::Range};

pub use self::retention::Retention;
use crate::{
    chain::{Chain, PositionError, SetupError, WriteError},
    store::{Direction, StoreError, kv::StoredBlock},
};

#[derive(Debug, thiserror::Error)]
pub enum MaintainError {
    /// The job cannot be done as things stand, and trying again will not help. The text says why.
    #[error("{0}")]
    Refused(String),
    #[error("cannot {0}: {1}")]
    Io(String, io::Error),
    #[error(transparent)]
    Position(#[from] PositionError),
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl MaintainError {
    fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |error| Self::Io(action.into(), error)
    }
}

/// Yields the canonical blocks with these numbers, one segment at a time. Each item comes with the
/// numbers that it covers, including any that the chain skips before it. A segment that cannot be
/// read yields an error, and the walk goes on.
fn by_segment(
    chain: &Chain,
    mut numbers: Range<u64>,
) -> impl Iterator<Item = (Range<u64>, Result<Vec<StoredBlock>, StoreError>)> {
    std::iter::from_fn(move || {
        let lowest = chain
            .snapshot()
            .and_then(|snapshot| snapshot.blocks(numbers.clone(), Direction::Up, 1));
        let start = match lowest {
            Ok(found) => found.first()?.header.number(),
            Err(_) if numbers.is_empty() => return None,
            Err(_) => numbers.start,
        };
        let end = chain.segment_of(start).end.min(numbers.end);
        let covered = std::mem::replace(&mut numbers.start, end)..end;
        Some((
            covered,
            chain
                .snapshot()
                .and_then(|snapshot| snapshot.blocks(start..end, Direction::Up, usize::MAX)),
        ))
    })
}
