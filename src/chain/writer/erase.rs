//! Removes old history, the payloads of old orphans, rewound blocks and refused branches.
//!
//! Each call writes one batch that leaves the chain consistent, so a long job takes many calls and
//! may be killed between any two. Hold
//! [`Chain::maintenance_lock`](crate::chain::Chain::maintenance_lock) around the calls that move
//! the first block or the head.

use std::ops::Range;

use super::ChainWriter;
use crate::{
    block::BlockRef,
    chain::{WriteError, kind::RowColumn, tree::TOP},
    store::{
        Batch, Direction, Read, StoreError,
        kv::{
            CanonicalKey, CompactedKey, DictionaryKey, Finality, Gap, GapKey, IndexedKey,
            JournalKey, PayloadKey, RowsKey, RunIndex, RunsKey, SegmentKey, Sequence, SideBlock,
            SideBlockKey, Standing, WaitingKey,
        },
    },
};

/// The most blocks that one step of a rewind turns into orphans.
const REWIND_STEP: usize = if cfg!(test) { 3 } else { 10_000 };

impl ChainWriter {
    /// Drops the canonical blocks below a number, but never the final block or any above it.
    pub fn prune(&mut self, horizon: u64) -> Result<(), WriteError> {
        self.guarded(|writer| {
            let key = writer.chain.key;
            let horizon = horizon.min(writer.final_number().unwrap_or(0));
            let kept = writer.tree().canonical_range(horizon..TOP, Direction::Up, 1)?.pop();
            let old = writer.meta.first().map_or(TOP, |first| first.number());
            let Some(kept) = kept.filter(|kept| kept.block.header.number() > old) else {
                return Ok(());
            };
            let first = kept.block.header;
            let mut batch = Batch::default();
            writer.meta.coverage.holes.retain(|hole| hole.below.number >= first.number());
            // The caller has dealt with the side blocks, but a backfill may have added one since.
            let side_blocks = SideBlockKey::numbered(key, old..first.number());
            for SideBlock { block, standing } in
                writer.txn.scan(side_blocks, Direction::Up, usize::MAX)?
            {
                match standing {
                    Standing::Waiting => writer.remove(&block.header.id)?,
                    Standing::Linked => writer.put_side_block(block, Standing::Dropped),
                    Standing::Dropped => {}
                }
            }
            writer.erase(&(old..first.number()), &mut batch)?;
            let whole = 0..writer.chain.segment_of(first.number()).start;
            batch.delete_range(&DictionaryKey::numbered(key, &whole));
            // All journal entries after this block's own concern it or a higher block, so only the
            // earlier ones are deleted.
            if let Some(start) = kept.announced {
                batch.delete_range(&(JournalKey(key, Sequence(0))..JournalKey(key, start)));
                writer.meta.coverage.journal_start = writer.meta.coverage.journal_start.max(start);
            }
            let gone = 0..first.parent.number + 1;
            if let Some(span) = &mut writer.meta.extent.span {
                span.first = first;
            }
            writer.unseal(gone, &mut batch)?;
            Ok(writer.write(batch)?)
        })
    }

    /// Moves the head and finality one step down towards a canonical block. Returns whether the
    /// head has arrived there. Blocks above a hole would not link to the chain as orphans, so they
    /// are erased.
    pub fn rewind(&mut self, to: &BlockRef) -> Result<bool, WriteError> {
        self.guarded(|writer| {
            let key = writer.chain.key;
            let mut batch = Batch::default();
            let hole =
                writer.meta.coverage.holes.last().filter(|hole| hole.below.number >= to.number);
            let beyond = hole.map(|hole| hole.below.number + 1);
            let numbers = to.number..beyond.unwrap_or(TOP);
            let step = if beyond.is_some() { 1 } else { REWIND_STEP + 1 };
            let head = writer.tree().canonical_range(numbers, Direction::Down, step)?.pop();
            let missing = || StoreError::corrupt(format!("block {to} is not canonical"));
            let head = head.ok_or_else(missing)?.block.header;

            if let Some(start) = beyond {
                writer.erase(&(start..TOP), &mut batch)?;
                writer.meta.coverage.holes.pop();
                writer.meta.extent.journal_end.0 += 1;
                writer.meta.coverage.journal_start = writer.meta.extent.journal_end;
                batch.delete_range(&(JournalKey(key, Sequence(0))..JournalKey(key, Sequence(TOP))));
            } else {
                writer.orphan_above(&head.id)?;
            }
            if writer.meta.finality.lib > head.number() {
                writer.meta.finality =
                    Finality { lib: head.number(), block: Some(head.id.clone()) };
            }
            let has_arrived = head.id == *to;
            let above = head.number() + 1..TOP;
            if let Some(span) = &mut writer.meta.extent.span {
                writer.meta.extent.reorgs += u64::from(has_arrived && span.head != head);
                span.head = head;
            }
            writer.uncover(&above)?;
            writer.unseal(above, &mut batch)?;
            writer.write(batch)?;
            Ok(has_arrived)
        })
    }

    /// Drops the payloads of these orphans, and the row columns that the chain's kind does not keep
    /// for orphans. Their headers are kept, so that cursors on them still work.
    pub fn drop_orphans(&mut self, orphans: &[BlockRef]) -> Result<(), WriteError> {
        self.guarded(|writer| {
            let columns = (0..).zip(writer.chain.kind().columns());
            let dropped = columns.filter(|(_, column)| **column != RowColumn::KeptForOrphans);
            for id in orphans {
                if let Some(side_block) = writer.tree().side_block(id)?.filter(SideBlock::is_linked)
                {
                    writer.put_side_block(side_block.block, Standing::Dropped);
                    writer.delete_data(id, dropped.clone().map(|(column, _)| column));
                }
            }
            Ok(writer.write(Batch::default())?)
        })
    }

    /// Deletes these side blocks completely, including their headers.
    pub fn forget(&mut self, blocks: &[BlockRef]) -> Result<(), WriteError> {
        self.guarded(|writer| {
            blocks.iter().try_for_each(|id| writer.remove(id))?;
            Ok(writer.write(Batch::default())?)
        })
    }

    fn remove(&mut self, id: &BlockRef) -> Result<(), StoreError> {
        let key = self.chain.key;
        let Some(side_block) = self.tree().side_block(id)? else { return Ok(()) };
        if !side_block.is_linked() {
            self.stop_waiting(&side_block.block.header)?;
            self.meta.extent.frontier.remove(id);
        }
        for block in self.txn.scan(WaitingKey::children_of(key, id), Direction::Up, usize::MAX)? {
            let gap = Gap { block: block.clone(), missing: id.clone() };
            self.txn.put(&GapKey(key, block), &gap);
        }
        self.txn.delete(&SideBlockKey(key, id.clone()));
        self.delete_data(id, self.chain.row_columns());
        Ok(())
    }

    fn delete_data(&mut self, id: &BlockRef, columns: impl Iterator<Item = u8>) {
        self.forget_mark(id);
        self.txn.delete(&PayloadKey(self.chain.key, id.clone()));
        columns.for_each(|column| self.txn.delete(&RowsKey(self.chain.key, column, id.clone())));
    }

    /// Deletes the canonical headers, and all payloads and rows, in a range of numbers.
    fn erase(&mut self, numbers: &Range<u64>, batch: &mut Batch) -> Result<(), StoreError> {
        let key = self.chain.key;
        batch.delete_range(&(CanonicalKey(key, numbers.start)..CanonicalKey(key, numbers.end)));
        batch.delete_range(&PayloadKey::numbered(key, numbers));
        for column in self.chain.row_columns() {
            batch.delete_range(&RowsKey::numbered(key, column, numbers));
        }
        self.erase_marks(numbers, batch)
    }

    /// Stops the runs of the indexes from vouching for these numbers, whose blocks may come back with
    /// the same hashes and other payloads. No indexer may be at work on the chain.
    pub(super) fn uncover(&mut self, numbers: &Range<u64>) -> Result<(), StoreError> {
        for key in RunIndex::ALL.map(|index| RunsKey(self.chain.key, index)) {
            let Some(mut record) = self.txn.get(&key)? else { continue };
            for run in &mut record.runs {
                run.covered.remove(numbers.clone());
                run.covered = run.covered.narrowed(run.step);
            }
            self.txn.put(&key, &record);
        }
        Ok(())
    }

    /// Deletes the manifests and indexes of the segments that overlap these numbers, and removes
    /// the numbers from the record of what is compacted.
    pub(super) fn unseal(
        &mut self,
        numbers: Range<u64>,
        batch: &mut Batch,
    ) -> Result<(), StoreError> {
        let key = self.chain.key;
        let size = self.record.segment_size;
        let Range { start, end } = numbers.start / size * size..numbers.end.next_multiple_of(size);
        self.meta.extent.sealed.remove(start..end);
        batch.delete_range(&(SegmentKey(key, start)..SegmentKey(key, end)));
        self.chain.delete_indexes(&(start..end), batch);
        if let Some(mut indexed) = self.txn.get(&IndexedKey(key))? {
            indexed.remove(start..end);
            self.txn.put(&IndexedKey(key), &indexed);
        }
        if let Some(mut compacted) = self.txn.get(&CompactedKey(key))? {
            compacted.remove(numbers);
            self.txn.put(&CompactedKey(key), &compacted);
        }
        Ok(())
    }
}
