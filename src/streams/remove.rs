//! Deletes streams. One that has forks is only marked as deleted, and is removed with its last
//! fork.

use std::sync::Arc;

use super::{
    DeleteError, Precondition, StreamPath, StreamState, Streams,
    change::Change,
    slot::{Slot, Staged},
};
use crate::store::{StoreError, WriteHandle, kv::StreamTimelinesKey};

#[derive(Clone, Copy)]
pub(super) enum When<'a> {
    /// Remove the stream now, if the precondition holds.
    Asked(&'a Precondition),
    /// Remove the stream only if it is still expired once it has been locked.
    Expired,
}

impl Streams {
    pub async fn delete(
        &self,
        path: &StreamPath,
        precondition: &Precondition,
    ) -> Result<(), DeleteError> {
        self.remove(&self.open(path).await?, When::Asked(precondition)).await?
    }

    /// Removes a slot's stream, and any deleted ancestors that were kept only for it. The inner
    /// result says whether there was a stream to remove.
    pub(super) async fn remove(
        &self,
        slot: &Arc<Slot>,
        when: When<'_>,
    ) -> Result<Result<(), DeleteError>, StoreError> {
        loop {
            let mut lineage = vec![slot.clone()];
            // A path can only seem to be its own ancestor if streams are being replaced meanwhile.
            while let Some(source) = lineage.last().and_then(|last| source_of(&last.staged.lock()))
                && lineage.iter().all(|slot| slot.path != source)
            {
                lineage.push(self.slot(&source).await?);
            }
            if let Some((outcome, write)) = self.stage_removal(&lineage, when) {
                return write.durable().await.map(|()| outcome);
            }
        }
    }

    /// Stages and queues the removal. Returns `None`, for the caller to try again, if `lineage` is
    /// no longer a stream followed by its ancestors.
    fn stage_removal(
        &self,
        lineage: &[Arc<Slot>],
        when: When,
    ) -> Option<(Result<(), DeleteError>, WriteHandle)> {
        let _structure = self.structure.lock();
        let mut locked: Vec<_> = lineage.iter().map(|slot| slot.staged.lock()).collect();
        let sources = lineage.iter().skip(1).map(|slot| Some(slot.path.clone())).chain([None]);
        if !locked.iter().map(|staged| source_of(staged)).eq(sources) {
            return None;
        }

        let mut change = Change::default();
        change.depends_on(&lineage[0]);
        let is_due = || {
            let state = StreamState::usable(locked[0].state.as_ref())?;
            Ok(match when {
                When::Asked(precondition) => precondition.check(Some(state)).map(|()| true)?,
                When::Expired => locked[0].has_expired(&lineage[0], || self.clock.now()),
            })
        };
        let outcome: Result<bool, DeleteError> = is_due();
        if outcome == Ok(true) {
            for (depth, (slot, staged)) in lineage.iter().zip(&mut locked).enumerate() {
                if !change.release(slot, staged, depth > 0) {
                    break;
                }
            }
        }
        Some((outcome.map(drop), change.submit(self)))
    }
}

impl Change {
    /// Marks a stream as deleted or, with `lost_a_fork`, lowers its count of forks. Returns whether
    /// that removes the stream entirely, in which case its own source has lost a fork.
    fn release(&mut self, slot: &Arc<Slot>, staged: &mut Staged, lost_a_fork: bool) -> bool {
        let Some(mut state) = staged.state.clone() else { return false };
        if lost_a_fork {
            Arc::make_mut(&mut state.record).forks -= 1;
        } else {
            Arc::make_mut(&mut state.record).deleted = true;
            self.move_expiry_check(&mut state, None);
            if state.timelines.take().is_some() {
                self.batch.delete(&StreamTimelinesKey(state.record.id));
            }
            staged.producers.delete_all(state.record.id, &mut self.batch);
        }

        let record = Arc::make_mut(&mut state.record);
        let is_gone = record.deleted && record.forks == 0;
        if record.forks == 0 {
            // Retention may have had to leave data for the forks.
            let left_behind = record.trim_point.min(std::mem::take(&mut record.pinned));
            self.discard(record.id, 0..record.trim_point, left_behind);
        }
        if record.deleted {
            let start = record.own_start().max(record.needed_by_forks()).min(state.tail);
            self.discard(record.id, start..state.tail, state.tail - start);
            state.tail = start;
        }
        self.set(slot, staged, (!is_gone).then_some(state));
        is_gone
    }
}

fn source_of(staged: &Staged) -> Option<StreamPath> {
    Some(StreamPath::stored(&staged.state.as_ref()?.record.origin.as_ref()?.source))
}
