//! What both versions of DNA do alike with a reader: choose its mode, and gather a reorg's steps.

use std::fmt::Display;

use tonic::Status;

use crate::{
    block::BlockRef,
    chain::{Mode, Reader, Step},
    store::{StoreError, kv::StoredBlock},
};

/// Returns the mode for a request's `finality` field. Each version has an enum of its own, so it
/// names two of its values. Any other value of the enum, or none, asks for accepted blocks.
pub fn mode<F>(finality: Option<i32>, pending: F, finalized: F) -> Result<Mode, Status>
where
    F: TryFrom<i32, Error: Display> + PartialEq,
{
    match finality.map(F::try_from) {
        Some(Err(error)) => Err(Status::invalid_argument(format!("finality: {error}"))),
        Some(Ok(finality)) if finality == pending => Ok(Mode::Pending),
        Some(Ok(finality)) if finality == finalized => Ok(Mode::Finalized),
        _ => Ok(Mode::Accepted),
    }
}

/// Consecutive undo steps, which DNA reports in one Invalidate message.
pub struct Reorg {
    /// The highest block that the client keeps.
    pub ancestor: BlockRef,
    /// The newest of the undone blocks, newest first.
    pub removed: Vec<BlockRef>,
}

impl Reorg {
    /// Takes the undo steps that follow the one for `newest`, and lists at most `max_removed` of the
    /// blocks. It blocks the thread.
    pub fn gather(
        reader: &mut Reader,
        newest: StoredBlock,
        max_removed: usize,
    ) -> Result<Self, StoreError> {
        let mut removed = Vec::new();
        let mut header = newest.header;
        loop {
            if removed.len() < max_removed {
                removed.push(header.id);
            }
            match reader.next_if(|step| matches!(step, Step::Undo(_)))? {
                Some(Step::Undo(block)) => header = block.header,
                _ => return Ok(Self { ancestor: header.parent, removed }),
            }
        }
    }
}
