//! What `eth_getLogs` and `trace_filter` share: a range of blocks, and a result that is capped by size.

use std::ops::Range;

use super::{Lack, Missing, Stop, View};
use crate::api::rpc::{error::RpcError, params::BlockId};

/// Returns the numbers from one block to another, all of which must be stored. If they are not,
/// `missing` says what the store lacks.
pub fn numbers(
    view: &View,
    from: BlockId,
    to: BlockId,
    missing: fn(Range<u64>) -> Missing,
) -> Result<Range<u64>, Stop> {
    let [first, last] = [view.number(from)?, view.number(to)?];
    let head = view.head()?;
    if first > last && to != BlockId::Latest {
        return Err(RpcError::invalid_params("invalid block range params").into());
    }
    if first.max(last) > head {
        return Err(
            RpcError::invalid_params("block range extends beyond current head block").into()
        );
    }
    // The genesis block has no logs and no calls, and many sources start after it.
    view.check_stored(first.max(1)..last + 1).map_err(|stop| {
        match with_ends(stop, first..last + 1) {
            Stop::Lack(lack) => {
                Stop::Lack(Box::new(Lack { missing: missing(first..last + 1), ..*lack }))
            }
            other => other,
        }
    })?;
    view.prepare_for(first..last + 1)?;
    Ok(first..last + 1)
}

/// Puts numbers in place of tags in what an upstream is to be asked, because its own may differ.
pub fn with_ends(mut stop: Stop, numbers: Range<u64>) -> Stop {
    if let Stop::Lack(lack) = &mut stop {
        lack.params = lack.params.with_ends(&numbers);
    }
    stop
}

/// Counts the results of a range, block by block.
pub struct Tally {
    numbers: Range<u64>,
    max_bytes: usize,
    count: usize,
}

impl Tally {
    pub fn new(view: &View, numbers: &Range<u64>) -> Self {
        Self { numbers: numbers.clone(), max_bytes: view.options.max_result_bytes, count: 0 }
    }

    /// Adds a block's results, after which the answer has this many bytes. If that is too many, the
    /// error names the largest range that fits. One block is never refused, because nobody can split it.
    pub fn add(&mut self, number: u64, count: usize, bytes: usize) -> Result<(), RpcError> {
        if bytes > self.max_bytes && self.numbers.end - self.numbers.start > 1 {
            return Err(self.refuse_from(number));
        }
        self.count += count;
        Ok(())
    }

    /// Makes the error that asks for the range up to, but without, this block.
    pub fn refuse_from(&self, number: u64) -> RpcError {
        let first = self.numbers.start;
        RpcError::too_many_results(self.count, first, number.saturating_sub(1).max(first))
    }
}
