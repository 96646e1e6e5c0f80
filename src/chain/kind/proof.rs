//! What checking a block against its own hashes has found, and how that is judged.
//!
//! Chains differ in which checks can hold, and no table lists them. Instead a check is required
//! once it has held on the chain, which [`Evidence`] records.

use std::ops::RangeInclusive;

use crate::{store::kv::Evidence, text};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verdict {
    Holds,
    /// It holds, but as it would on any chain, so it is no evidence.
    Trivial,
    Fails,
    /// The block lacks a field that the check needs.
    Incomplete,
    /// The check cannot be made, for a reason that is not the fault of the source.
    Unknown,
}

impl Verdict {
    pub fn holds(self) -> bool {
        matches!(self, Self::Holds | Self::Trivial)
    }
}

/// The outcome of one check on one block.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Check {
    pub name: &'static str,
    pub verdict: Verdict,
    /// What the block has that blocklog does not know and that may bear on this check, such as a
    /// new field. A hard fork may have brought it, so it excuses a failure until the check has
    /// held in spite of it.
    pub unknown: Vec<String>,
}

/// Parts of a block that disagree as they do in no real block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Contradiction {
    /// The check that covers the same data.
    pub check: &'static str,
    pub cause: String,
}

/// Something odd that a real block may show, but that is a reason to ask for the block again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Doubt {
    pub cause: &'static str,
    /// Whether a node that is still indexing the block would show it, so that waiting may help.
    pub may_be_late: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Proof {
    pub checks: Vec<Check>,
    /// Whether a part of the block lies outside all that the checks cover.
    pub is_partial: bool,
    pub contradiction: Option<Contradiction>,
    pub doubt: Option<Doubt>,
}

/// Lets some blocks be stored although they fail, or lets any block fail one check.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Waiver {
    Blocks(RangeInclusive<u64>),
    Check(&'static str),
}

impl Waiver {
    pub fn covers(&self, number: u64, check: &str) -> bool {
        match self {
            Self::Blocks(numbers) => numbers.contains(&number),
            Self::Check(name) => *name == check,
        }
    }
}

impl Check {
    /// Whether this check has held on the chain, for blocks with all that is unknown in this one.
    pub fn is_required(&self, evidence: &Evidence) -> bool {
        evidence.covers(self.name, &self.unknown)
    }

    /// Says why the check does not hold.
    pub fn describe(&self) -> String {
        let name = self.name;
        let outcome = match self.verdict {
            Verdict::Incomplete => format!("it lacks a field that the {name} check needs"),
            Verdict::Unknown => format!("the {name} check cannot be made"),
            _ => format!("it fails the {name} check"),
        };
        match self.unknown.first() {
            Some(unknown) => {
                format!("{outcome}, and has the unknown {}", text::printable(unknown.as_bytes()))
            }
            None => outcome,
        }
    }
}

impl Proof {
    pub fn verdict(&self, name: &str) -> Option<Verdict> {
        self.checks.iter().find(|check| check.name == name).map(|check| check.verdict)
    }

    pub fn is_proven(&self) -> bool {
        self.unmet().next().is_none() && !self.is_partial && self.contradiction.is_none()
    }

    /// The checks that do not hold.
    pub fn unmet(&self) -> impl Iterator<Item = &Check> {
        self.checks.iter().filter(|check| !check.verdict.holds())
    }

    /// Lists why the block must not be stored, each reason with the name of its check.
    pub fn faults(&self, is_required: impl Fn(&Check) -> bool) -> Vec<(&'static str, String)> {
        let broken =
            self.unmet().filter(|check| check.verdict != Verdict::Unknown && is_required(check));
        let broken =
            broken.map(|it| (it.name, format!("{}, which has held on this chain", it.describe())));
        self.contradiction.iter().map(|it| (it.check, it.cause.clone())).chain(broken).collect()
    }

    /// Adds the checks that hold to a chain's evidence, and returns whether that has grown.
    pub fn add_to(&self, evidence: &mut Evidence) -> bool {
        let held = self.checks.iter().filter(|check| check.verdict == Verdict::Holds);
        held.filter(|check| evidence.add(check.name, &check.unknown)).count() > 0
    }
}
