//! Decides whether a block may be stored, by what its checks found and by the chain's evidence.

use std::{collections::HashMap, fmt, sync::Arc};

use parking_lot::Mutex;

use super::{Event, IngestError, Origin, Sink};
use crate::{
    block::Header,
    chain::{
        Chain, Trust,
        kind::{Check, Doubt, Proof, Waiver},
    },
    store::kv::Evidence,
};

/// Once this many blocks have had the same flaw however often they were asked for, it is taken for
/// a trait of the chain.
const CONFIRMATIONS: u32 = 3;
/// A source chooses the names of unknown fields, so the number of flaws that are kept is limited.
const MAX_FLAWS: usize = 1024;

pub enum Ruling {
    /// Every check holds, and nothing is odd.
    Sound,
    /// The block may be stored, but another answer may be better.
    Flawed(Flaw),
    Refused(Refusal),
}

pub struct Refusal {
    /// It may quote the source.
    pub cause: String,
    /// How to store the block all the same.
    pub advice: String,
}

/// What keeps a block from being sound.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Flaw {
    pub unmet: Vec<Check>,
    pub doubt: Option<Doubt>,
    /// Whether the block would be refused but for a waiver.
    pub is_waived: bool,
}

impl Flaw {
    /// Orders flaws from the slightest to the gravest.
    pub fn gravity(&self) -> impl Ord + use<> {
        (self.is_waived, self.may_be_late(), self.unmet.len(), self.doubt.is_some())
    }

    pub fn may_be_late(&self) -> bool {
        self.doubt.is_some_and(|doubt| doubt.may_be_late)
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let causes = self.unmet.iter().map(Check::describe);
        let causes = causes.chain(self.doubt.map(|doubt| doubt.cause.to_owned()));
        f.write_str(&Vec::from_iter(causes).join("; "))
    }
}

/// A block that has been accepted.
pub struct Accepted {
    pub header: Header,
    pub payload: Vec<u8>,
    pub is_proven: bool,
    pub origin: Origin,
}

pub struct Judge {
    chain: Arc<Chain>,
    waivers: Vec<Waiver>,
    /// What this source's blocks have shown, and whether that has grown since it was passed on.
    evidence: Mutex<(Evidence, bool)>,
    /// How many blocks have had each flaw for good, from each of the source's upstreams.
    confirmed: Mutex<HashMap<Flaw, HashMap<usize, u32>>>,
}

impl Judge {
    pub fn new(chain: Arc<Chain>, waivers: &[Waiver]) -> Self {
        Self {
            chain,
            waivers: waivers.to_vec(),
            evidence: Mutex::default(),
            confirmed: Mutex::default(),
        }
    }

    /// Adds the checks that hold on a block to the evidence.
    pub fn learn(&self, proof: &Proof) {
        let (evidence, has_grown) = &mut *self.evidence.lock();
        *has_grown |= proof.add_to(evidence);
    }

    pub fn rule(&self, number: u64, proof: &Proof) -> Ruling {
        if proof.is_proven() && proof.doubt.is_none() {
            return Ruling::Sound;
        }
        let stored = self.chain.state().proofs.clone();
        let faults = proof.faults(|check| {
            check.is_required(&stored.evidence) || check.is_required(&self.evidence.lock().0)
        });
        let mut is_waived = false;
        for (check, cause) in faults {
            is_waived = self.waivers.iter().any(|waiver| waiver.covers(number, check));
            if !is_waived {
                let advice = format!(
                    "To store it all the same, add --allow-unproven {number}, or --allow-unproven \
                     {check} for every such block"
                );
                return Ruling::Refused(Refusal {
                    cause: format!("block {number} is refused: {cause}"),
                    advice,
                });
            }
        }
        Ruling::Flawed(Flaw {
            unmet: proof.unmet().cloned().collect(),
            doubt: proof.doubt,
            is_waived,
        })
    }

    /// Whether no block has had this flaw yet.
    pub fn is_new(&self, flaw: &Flaw) -> bool {
        let confirmed = self.confirmed.lock();
        confirmed.len() < MAX_FLAWS && !confirmed.contains_key(flaw)
    }

    /// Whether so many of an upstream's blocks have had this flaw that asking it again is a waste.
    pub fn is_usual(&self, flaw: &Flaw, upstream: usize) -> bool {
        self.confirmed.lock().get(flaw).and_then(|counts| counts.get(&upstream))
            >= Some(&CONFIRMATIONS)
    }

    /// Records that a block had this flaw however often these upstreams were asked for it. The first
    /// time, the log says so.
    pub fn confirm(&self, number: u64, flaw: &Flaw, upstreams: impl Iterator<Item = usize>) {
        let is_new = self.is_new(flaw);
        let mut confirmed = self.confirmed.lock();
        if is_new {
            confirmed.entry(flaw.clone()).or_default();
        }
        if let Some(counts) = confirmed.get_mut(flaw) {
            for upstream in upstreams {
                let count = counts.entry(upstream).or_default();
                *count = count.saturating_add(1);
            }
        }
        if is_new && !flaw.unmet.is_empty() {
            let chain = self.chain.name();
            tracing::warn!(
                chain,
                "block {number} is stored unproven, as others like it will be: {flaw}"
            );
        }
    }

    /// Passes a block on, with any new evidence.
    pub fn pass_on(
        &self,
        block: Accepted,
        trust: Trust,
        sink: &mut impl Sink,
    ) -> Result<(), IngestError> {
        let grown = {
            let (evidence, has_grown) = &mut *self.evidence.lock();
            std::mem::take(has_grown).then(|| evidence.clone())
        };
        let Accepted { header, payload, is_proven, origin } = block;
        let unproven = (!is_proven).then(|| Event::Unproven(header.id.clone()));
        let events =
            [grown.map(Event::Evidence), unproven, Some(Event::Block(header, payload, trust))];
        events.into_iter().flatten().try_for_each(|event| sink.event(origin.clone(), event))
    }
}
