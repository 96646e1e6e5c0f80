//! Says which stored blocks a backfill may replace, and with what.

use bytes::Bytes;

use crate::{chain::Chain, ranges::Ranges, store::kv::Evidence};

#[derive(Debug, Default)]
pub struct Refetch {
    /// The blocks that fail their proofs or are damaged. An ordinary backfill has none.
    pub numbers: Ranges,
    /// The checks that hold on the chain.
    pub evidence: Evidence,
}

impl Refetch {
    /// Whether a payload may take the place of the stored one. It must not be at fault itself,
    /// whichever kind of input it came from.
    pub(super) fn accepts(&self, chain: &Chain, number: u64, payload: &Bytes) -> bool {
        let prove = || chain.kind().prove(payload.clone(), chain.state().record.chain_id);
        self.numbers.contains(number)
            && prove()
                .is_some_and(|proof| proof.faults(|it| it.is_required(&self.evidence)).is_empty())
    }
}
