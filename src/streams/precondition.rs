//! Makes a request depend on a stream being as its client last saw it.

use super::{Offset, StreamState};
use crate::store::kv::StreamId;

/// A state in which a client expects to find a stream. A part that is `None` may be anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Expected {
    pub stream: Option<StreamId>,
    pub tail: Option<Offset>,
    pub closed: Option<bool>,
}

/// The states of which the stream must be in one. The default has no list, and always holds.
#[derive(Debug, Default)]
pub struct Precondition(pub Option<Vec<Expected>>);

/// The stream is not as it was expected to be. This has its tail, if there is a stream.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the stream is not as If-Match says. Read it again")]
pub struct PreconditionFailed(pub Option<Offset>);

impl Precondition {
    pub fn check(&self, state: Option<&StreamState>) -> Result<(), PreconditionFailed> {
        let Some(expected) = &self.0 else { return Ok(()) };
        let state = state.ok_or(PreconditionFailed(None))?;
        let tail = state.tail_offset();
        let holds = |it: &Expected| {
            it.stream.is_none_or(|id| id == state.record.id)
                && it.tail.is_none_or(|offset| offset == tail)
                && it.closed.is_none_or(|closed| closed == state.record.closed)
        };
        expected.iter().any(holds).then_some(()).ok_or(PreconditionFailed(Some(tail)))
    }
}
