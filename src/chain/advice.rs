//! Explains to a person why blocks are waiting or refused, and gives the command that helps.
//!
//! A command always names its chain and its data folder, because on another it could do harm.

use std::ops::RangeInclusive;

use super::{ChainState, PositionError};
use crate::{block::BlockRef, ranges::span, shell, store::kv::Gap};

impl ChainState {
    /// Why the head cannot reach the blocks above it.
    pub fn describe_gap(&self) -> Option<String> {
        let Gap { block, missing } = self.meta.extent.gap.as_ref()?;
        let first = self.meta.first()?;
        let head = self.meta.head()?.number();
        if missing.number < first.number() || missing.number >= block.number {
            return Some(self.describe_foreign(block));
        }
        // At or below the head, the missing branch may start anywhere above finality.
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

    /// Nothing shows that such a branch is the same chain, so it is never adopted on trust.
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

    /// The error for a reader who needs these blocks.
    pub fn missing(&self, missing: RangeInclusive<u64>) -> PositionError {
        PositionError::Missing { command: self.backfill_command(&missing), missing }
    }

    pub fn remedy(&self, missing: &RangeInclusive<u64>) -> String {
        format!("Fill the gap: {}", self.backfill_command(missing))
    }

    /// The command line `blocklog ARGS` for this chain.
    pub fn command(&self, args: &str) -> String {
        shell::command(&format!("{args} --chain {}", self.record.name), &self.data_dir)
    }

    /// `<source>` is left to fill in, since a URL may hold a key.
    pub fn backfill_command(&self, missing: &RangeInclusive<u64>) -> String {
        self.command(&format!("backfill --range {}", span(missing))) + " <source>"
    }

    pub fn remove_command(&self) -> String {
        shell::command(&format!("chain remove {}", self.record.name), &self.data_dir)
    }

    /// The command that takes out the blocks above a number, which may be all of them.
    pub fn rewind_command(&self, number: u64) -> String {
        if self.meta.first().is_none_or(|first| number < first.number()) {
            return self.remove_command();
        }
        let hole = self.meta.coverage.holes.iter().find(|hole| hole.numbers().contains(&number));
        self.command(&format!("rewind --to {}", hole.map_or(number, |hole| hole.below.number)))
    }
}
