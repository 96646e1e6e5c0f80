//! Decides whether a block may be stored, by what its checks found and by the chain's evidence.

use std::{collections::HashMap, sync::Arc};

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
        let may_be_late = self.doubt.is_some_and(|doubt| doubt.may_be_late);
        (self.is_waived, may_be_late, self.unmet.len(), self.doubt.is_some())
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
    /// How many blocks have had each flaw for good.
    confirmed: Mutex<HashMap<Flaw, u32>>,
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

    /// Returns how many blocks have had this flaw for good.
    pub fn confirmations(&self, flaw: &Flaw) -> u32 {
        let confirmed = self.confirmed.lock();
        let unlisted = if confirmed.len() >= MAX_FLAWS { CONFIRMATIONS } else { 0 };
        confirmed.get(flaw).copied().unwrap_or(unlisted)
    }

    /// Whether so many blocks have had this flaw that asking again is a waste.
    pub fn is_usual(&self, flaw: &Flaw) -> bool {
        self.confirmations(flaw) >= CONFIRMATIONS
    }

    /// Records that a block had this flaw however often it was asked for. The first time, the log
    /// says so.
    pub fn confirm(&self, number: u64, flaw: &Flaw) {
        let mut confirmed = self.confirmed.lock();
        if confirmed.len() >= MAX_FLAWS {
            return;
        }
        let count = confirmed.entry(flaw.clone()).or_default();
        *count = count.saturating_add(1);
        if *count == 1 && !flaw.unmet.is_empty() {
            let causes = flaw.unmet.iter().map(Check::describe);
            let causes = causes.chain(flaw.doubt.map(|doubt| doubt.cause.to_owned()));
            tracing::warn!(
                chain = self.chain.name(),
                "block {number} is stored unproven, as others like it will be: {}",
                Vec::from_iter(causes).join("; ")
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
