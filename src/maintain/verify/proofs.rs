//! Checks stored blocks against their own hashes, whichever source they came from.
//!
//! A block is at fault if it fails a check that has held on the chain, at ingest or anywhere among
//! the blocks that are read now.

use std::{collections::BTreeMap, ops::Range};

use rayon::prelude::*;
use roaring::RoaringTreemap;

use crate::{
    archive::Projection,
    chain::{
        Chain,
        kind::{Check, Proof, Verdict, Waiver},
    },
    maintain::by_segment,
    progress::{Progress, Unit},
    ranges::{Ranges, overlap},
    store::{
        StoreError,
        kv::{Evidence, StoredBlock},
    },
};

/// This many blocks on each side of a range are read for evidence, so that a range of failing
/// blocks is not taken for a chain on which their check never holds.
const NEIGHBOURS: u64 = 64;

#[derive(Default)]
pub struct Audit {
    /// The checks that hold on the chain.
    pub evidence: Evidence,
    pub proven: u64,
    /// How many blocks are not proven, although they are not at fault.
    pub unproven: u64,
    /// How many blocks fall short of a check in each way that is no fault.
    pub shortfalls: Vec<(String, u64)>,
    /// The blocks that are at fault, for each cause.
    pub faults: Vec<(String, Ranges)>,
    /// The blocks whose payloads cannot be read.
    pub damaged: Ranges,
}

impl Audit {
    pub fn failing(&self) -> Ranges {
        self.faults.iter().flat_map(|(_, numbers)| numbers.iter()).collect()
    }
}

/// The failures so far. Whether one is a fault is known only once all the evidence is in.
#[derive(Default)]
struct Failures {
    checks: BTreeMap<Check, RoaringTreemap>,
    /// For each check, the first contradiction that was found and all the blocks that have one.
    contradictions: BTreeMap<&'static str, (String, RoaringTreemap)>,
}

/// Checks the canonical blocks with these numbers. Returns `None` if the chain's kind has no checks.
pub fn audit(
    chain: &Chain,
    numbers: &Range<u64>,
    waivers: &[Waiver],
    progress: &Progress,
) -> Result<Option<Audit>, StoreError> {
    let state = chain.state();
    if chain.kind().checks().is_empty() {
        return Ok(None);
    }
    let around = numbers.start.saturating_sub(NEIGHBOURS)..numbers.end.saturating_add(NEIGHBOURS);
    let first = state.meta.first().map_or(0, |first| first.number());
    let stored =
        state.meta.contiguous_ranges().map(|it| overlap(&(it.start.max(first)..it.end), &around));
    let ranges: Ranges = stored.collect();
    progress.begin(Some(ranges.count()), Unit::Blocks);
    let mut audit = Audit { evidence: state.proofs.evidence.clone(), ..Audit::default() };
    let mut partial = 0;
    let mut failures = Failures::default();
    for (covered, blocks) in ranges.iter().flat_map(|numbers| by_segment(chain, numbers)) {
        let blocks = blocks?;
        for (block, proof) in blocks.iter().zip(prove_all(chain, &blocks, state.record.chain_id)?) {
            let number = block.header.number();
            if let Some(proof) = &proof {
                proof.add_to(&mut audit.evidence);
            }
            let Some(proof) = proof.filter(|_| numbers.contains(&number)) else {
                audit.damaged.insert(overlap(&(number..number + 1), numbers));
                continue;
            };
            partial += u64::from(proof.is_partial);
            *if proof.is_proven() { &mut audit.proven } else { &mut audit.unproven } += 1;
            failures.add(number, proof, waivers);
        }
        progress.advance(covered.end - covered.start);
    }

    // A stored block may lack a field only because its kind of source never had it.
    let (required, excused): (Vec<_>, Vec<_>) =
        failures.checks.into_iter().partition(|(check, _)| {
            check.verdict == Verdict::Fails && check.is_required(&audit.evidence)
        });
    audit.shortfalls =
        excused.iter().map(|(check, numbers)| (check.describe(), numbers.len())).collect();
    audit
        .shortfalls
        .extend((partial > 0).then(|| ("a part of it lies outside its roots".to_owned(), partial)));
    let required = required.into_iter().map(|(check, numbers)| (check.describe(), numbers));
    let mut seen = RoaringTreemap::new();
    for (cause, numbers) in required.chain(failures.contradictions.into_values()) {
        let new = numbers - &seen;
        if !new.is_empty() {
            audit.faults.push((cause, new.iter().map(|number| number..number + 1).collect()));
            seen |= new;
        }
    }
    audit.unproven -= seen.len();
    Ok(Some(audit))
}

/// Checks a segment's blocks on all cores. A payload that cannot be read gives `None`.
fn prove_all(
    chain: &Chain,
    blocks: &[StoredBlock],
    chain_id: Option<u64>,
) -> Result<Vec<Option<Proof>>, StoreError> {
    let prove_run = |run: &[StoredBlock]| {
        let end = run.last().map_or(0, |last| last.header.number() + 1);
        let mut prefetcher = chain.prefetcher(Projection::PAYLOAD, end);
        let prove = |block: &StoredBlock| {
            prefetcher.reach(block.header.number());
            match chain.stored_payload(block) {
                Ok(payload) => Ok(Some(chain.kind().prove(&block.header.id, payload, chain_id))),
                Err(StoreError::Corrupt(_)) => Ok(None),
                Err(error) => Err(error),
            }
        };
        run.iter().map(prove).collect::<Result<Vec<_>, _>>()
    };
    let run_len = blocks.len().div_ceil(rayon::current_num_threads()).max(1);
    let runs: Vec<_> = blocks.par_chunks(run_len).map(prove_run).collect::<Result<_, _>>()?;
    Ok(runs.into_iter().flatten().collect())
}

impl Failures {
    fn add(&mut self, number: u64, proof: Proof, waivers: &[Waiver]) {
        let counts = |check| !waivers.iter().any(|waiver| waiver.covers(number, check));
        for check in proof.checks.into_iter().filter(|it| !it.verdict.holds() && counts(it.name)) {
            self.checks.entry(check).or_default().insert(number);
        }
        if let Some(found) = proof.contradiction.filter(|it| counts(it.check)) {
            let entry = self.contradictions.entry(found.check);
            entry.or_insert_with(|| (found.cause, RoaringTreemap::new())).1.insert(number);
        }
    }
}
