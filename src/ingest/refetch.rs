//! Says which stored blocks a backfill may replace, and with what.

use bytes::Bytes;

use super::rpc::TRACES;
use crate::{
    block::BlockRef,
    chain::{
        Chain,
        kind::{Proof, Verdict, Waiver},
    },
    kinds::evm,
    ranges::Ranges,
    store::kv::Evidence,
};

#[derive(Debug, Default)]
pub struct Refetch {
    /// The blocks that fail their proofs or are damaged. An ordinary backfill has none.
    pub numbers: Ranges,
    /// The checks that hold on the chain.
    pub evidence: Evidence,
    pub waivers: Vec<Waiver>,
}

impl Refetch {
    /// Whether a payload may take the place of the stored one, whichever kind of input it came
    /// from. It must pass each check that the stored one fails, and have no fault of its own.
    pub(super) fn accepts(&self, chain: &Chain, id: &BlockRef, payload: &Bytes) -> bool {
        if !self.numbers.contains(id.number) {
            return false;
        }
        let is_waived = |check| self.waivers.iter().any(|waiver| waiver.covers(id.number, check));
        let prove = |payload: &Bytes| {
            chain.kind().prove(id, payload.clone(), chain.state().record.chain_id)
        };
        let faults = |proof: &Proof| {
            let all =
                proof.faults(|it| it.verdict == Verdict::Fails && it.is_required(&self.evidence));
            Vec::from_iter(
                all.into_iter().map(|(check, _)| check).filter(|check| !is_waived(check)),
            )
        };
        let offered = prove(payload);
        let block = chain.snapshot().and_then(|snapshot| snapshot.block(id)).ok().flatten();
        let Some(stored) = block.and_then(|block| chain.stored_payload(&block).ok()) else {
            return faults(&offered).is_empty();
        };
        let is_mended = |check: &&str| {
            !self.evidence.covers(check, &[]) || offered.verdict(check).is_none_or(Verdict::holds)
        };
        let loses_calls = evm::has_calls(stored.clone()) && !evm::has_calls(payload.clone());
        faults(&offered).is_empty()
            && faults(&prove(&stored)).iter().all(is_mended)
            && (!loses_calls || is_waived(TRACES))
    }
}
