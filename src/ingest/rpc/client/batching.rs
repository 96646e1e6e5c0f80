//! Finds out how many calls an upstream takes in one request.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

const MAX_CALLS: usize = 50;
/// A batch is filled until about this much is expected back, so that large answers still come in
/// parallel.
pub const TARGET_BYTES: usize = 1 << 20;
/// What is expected of a method that has not answered yet.
const FIRST_GUESS: usize = 32 << 10;
/// A failed batch may have had another cause, so a larger one is tried again after this long.
const RETRY_PERIOD: Duration = Duration::from_secs(300);

pub struct Batching {
    limit: usize,
    lowered_at: Instant,
    has_worked: bool,
    /// A moving average of the size of each method's result.
    sizes: HashMap<&'static str, usize>,
}

impl Default for Batching {
    fn default() -> Self {
        Self {
            limit: MAX_CALLS,
            lowered_at: Instant::now(),
            has_worked: false,
            sizes: HashMap::new(),
        }
    }
}

impl Batching {
    /// The most calls for the next request.
    pub fn limit(&mut self) -> usize {
        if self.limit < MAX_CALLS && self.lowered_at.elapsed() > RETRY_PERIOD {
            self.limit = MAX_CALLS.min(self.limit * 2);
            self.lowered_at = Instant::now();
        }
        self.limit
    }

    /// Whether the upstream is known to take batches.
    pub fn works(&self) -> bool {
        self.has_worked && self.limit > 1
    }

    pub fn expected_bytes(&self, method: &str) -> usize {
        self.sizes.get(method).copied().unwrap_or(FIRST_GUESS)
    }

    pub fn note_result(&mut self, method: &'static str, bytes: usize) {
        // It rises at once, because the same method also gives small answers, such as bare headers.
        let size = self.sizes.entry(method).or_insert(bytes);
        *size = bytes.max((*size * 15 + bytes) / 16);
    }

    pub fn note_success(&mut self) {
        self.has_worked = true;
    }

    /// Records that a batch of this many calls was turned down as a whole.
    pub fn note_failure(&mut self, calls: usize) {
        self.limit = self.limit.min(calls / 2).max(1);
        self.lowered_at = Instant::now();
    }
}
