//! Explains to an operator why blocks are waiting or were refused, and which command fixes that.
//!
//! A command always names its chain and its data folder, because it could do harm to another one.

use std::ops::RangeInclusive;

use super::{ChainState, PositionError};
use crate::{block::BlockRef, ranges::span, shell, store::kv::Gap};

impl ChainState {
    /// Explains why the head cannot reach the blocks that wait above it, if there are any.
    pub fn describe_gap(&self) -> Option<String> {
        let Gap { block, missing } = self.meta.extent.gap.as_ref()?;
        let first = self.meta.first()?;
        let head = self.meta.head()?.number();
        if missing.number < first.number() || missing.number >= block.number {
            return Some(self.describe_foreign(block));
        }
        // If the missing parent is at or below the head, its branch may start anywhere above
        // finality.
        let start = match self.meta.finalized() {
            _ if missing.number > head => head + 1,
            Some(finalized) => finalized.number + 1,
            None => first.number(),
        };
        Some(format!(
            "block {} needs parent {}, which is not stored (the head is {head}). {}",
            block.number,
            missing.hash.short(),
            self.remedy(&(start.min(missing.number)..=missing.number)),
        ))
    }

    /// Describes a branch that never meets the stored chain. Nothing shows that the two are the
    /// same chain, so the branch is never adopted.
    fn describe_foreign(&self, block: &BlockRef) -> String {
        let lost_fork = match self.meta.base_parent().filter(|_| self.meta.finalized().is_none()) {
            Some(base_parent) => format!(
                ", or the stored chain began on a fork that lost, below its first block's parent \
                 {base_parent}"
            ),
            None => String::new(),
        };
        format!(
            "block {block} is on a branch that never meets the stored chain. The source is on \
             another chain{lost_fork}. Ingest it under another --chain or --data-dir"
        )
    }

    /// Builds the error for a reader that needs these missing blocks.
    pub fn missing(&self, missing: RangeInclusive<u64>) -> PositionError {
        PositionError::Missing { command: self.backfill_command(&missing), missing }
    }

    /// Returns a sentence that tells the operator how to backfill these blocks.
    pub fn remedy(&self, missing: &RangeInclusive<u64>) -> String {
        format!("Fill the gap: {}", self.backfill_command(missing))
    }

    /// Returns the command line `blocklog ARGS` for this chain.
    pub fn command(&self, args: &str) -> String {
        shell::command(&format!("{args} --chain {}", self.record.name), &self.data_dir)
    }

    /// Returns the command that backfills these blocks. The operator must fill in `<source>`,
    /// because a source's URL may hold a secret key.
    pub fn backfill_command(&self, missing: &RangeInclusive<u64>) -> String {
        self.command(&format!("backfill --range {}", span(missing))) + " <source>"
    }

    pub fn remove_command(&self) -> String {
        shell::command(&format!("chain remove {}", self.record.name), &self.data_dir)
    }

    /// Returns the command that removes the blocks above a number. That is a rewind, or the removal
    /// of the chain if no block would be left.
    pub fn rewind_command(&self, number: u64) -> String {
        if self.meta.first().is_none_or(|first| number < first.number()) {
            return self.remove_command();
        }
        let hole = self.meta.coverage.holes.iter().find(|hole| hole.numbers().contains(&number));
        self.command(&format!("rewind --to {}", hole.map_or(number, |hole| hole.below.number)))
    }
}
