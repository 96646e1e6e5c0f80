//! What can go wrong with a stream, an enum for each operation.

use super::{Offset, PreconditionFailed, QuotaExceeded, json::InvalidJson};
use crate::store::StoreError;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AccessError {
    #[error("there is no stream at this path")]
    NotFound,
    #[error("the stream was deleted. Its path stays taken until its forks are gone")]
    Deleted,
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CreateError {
    #[error("a stream with another {0} exists at this path")]
    Differs(&'static str),
    #[error("this path belongs to a deleted stream until its forks are gone")]
    PathHeld,
    #[error("the stream to fork does not exist")]
    SourceNotFound,
    #[error("the stream to fork was deleted")]
    SourceDeleted,
    #[error("a fork must have its source's content type, {0}")]
    SourceContentType(String),
    #[error("cannot fork there: {0}")]
    ForkOffset(ReadError),
    #[error("the sub-offset reaches past the end of the append that follows the fork offset")]
    SubOffset,
    #[error("forks of forks go at most {0} deep")]
    TooDeep(usize),
    #[error(transparent)]
    Quota(#[from] QuotaExceeded),
    #[error(transparent)]
    Precondition(#[from] PreconditionFailed),
    #[error(transparent)]
    Json(#[from] InvalidJson),
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AppendError {
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error("the stream is closed")]
    Closed { tail: Offset },
    #[error("the stream's content type is {0}")]
    ContentType(String),
    #[error("an append needs a Content-Type")]
    NoContentType,
    #[error("an append needs a body, or Stream-Closed: true")]
    Empty,
    #[error("an empty JSON array appends nothing")]
    EmptyArray,
    #[error(transparent)]
    Json(#[from] InvalidJson),
    #[error("Stream-Seq must sort after the last one")]
    SeqRegressed,
    #[error("this producer has been fenced by epoch {current}")]
    StaleEpoch { current: u64 },
    #[error("a new epoch must start at sequence 0")]
    EpochStart,
    #[error("the producer's next sequence is {expected}, not {received}")]
    SequenceGap { expected: u64, received: u64 },
    #[error("a stream has at most {0} producers. Reuse an id with a higher epoch")]
    TooManyProducers(usize),
    #[error(transparent)]
    Quota(#[from] QuotaExceeded),
    #[error(transparent)]
    Precondition(#[from] PreconditionFailed),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeleteError {
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error(transparent)]
    Precondition(#[from] PreconditionFailed),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error(
        "the offset is from another stream, such as an earlier one at this path, or its data was \
         lost in a restore. Read from -1"
    )]
    Foreign,
    #[error("the offset is past the end of the stream, {0}")]
    PastTail(Offset),
    #[error("the offset is inside a message")]
    InsideMessage,
    #[error("retention has dropped the data before {0}. Read from there, or from -1")]
    Dropped(Offset),
}

impl From<StoreError> for AppendError {
    fn from(error: StoreError) -> Self {
        Self::Access(error.into())
    }
}

impl From<StoreError> for ReadError {
    fn from(error: StoreError) -> Self {
        Self::Access(error.into())
    }
}

impl From<StoreError> for DeleteError {
    fn from(error: StoreError) -> Self {
        Self::Access(error.into())
    }
}
