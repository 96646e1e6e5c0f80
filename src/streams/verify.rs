//! Reads every stream from its trim point to its tail.

use std::{ops::ControlFlow, sync::Arc};

use super::{StreamState, read};
use crate::store::{Direction, Read, Store, StoreError, kv::StreamKey};

const STREAMS_PER_PASS: usize = 256;

/// Reads every stream, calls `fault` for each one that cannot be read whole, and returns how many
/// streams were checked. It blocks the thread.
pub fn verify(store: &Store, mut fault: impl FnMut(&str, StoreError)) -> Result<u64, StoreError> {
    let snapshot = store.snapshot();
    let mut after = None::<Arc<str>>;
    let mut count = 0;
    loop {
        let range = StreamKey::under("", after.as_deref());
        let page = snapshot.scan(range, Direction::Up, STREAMS_PER_PASS)?;
        let Some(last) = page.last() else { return Ok(count) };
        after = Some(last.path.clone());
        // What a deleted stream keeps is read through its forks.
        for record in page.into_iter().filter(|record| !record.deleted) {
            let path = record.path.clone();
            let trim_point = record.trim_point;
            let state = StreamState::load(&snapshot, record);
            let walk =
                |state| read::walk(&snapshot, &state, trim_point, |_| ControlFlow::Continue(()));
            if let Err(error) = state.and_then(walk) {
                fault(&path, error);
            }
            count += 1;
        }
    }
}
