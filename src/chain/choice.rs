//! Chooses the chain for a command or a request that names none.

use super::{Chain, ChainName};

/// The facts about a chain that the choice depends on.
#[derive(Debug, Clone, Copy)]
pub struct Candidate<'a> {
    pub name: &'a str,
    pub has_blocks: bool,
    /// Whether a source or a backfill was given for it in this run.
    pub is_fed: bool,
    pub is_simulated: bool,
}

impl<'a> Candidate<'a> {
    pub fn of(chain: &'a Chain, is_fed: bool) -> Self {
        let state = chain.state();
        Self {
            name: chain.name(),
            has_blocks: state.meta.head().is_some(),
            is_fed,
            is_simulated: state.record.simulated,
        }
    }

    /// Whether the chain has blocks or is being fed. It can have neither, because a source that
    /// failed before its first block leaves an empty chain behind.
    fn is_in_use(&self) -> bool {
        self.has_blocks || self.is_fed
    }
}

/// Chooses the chain to read, which is the only one, or else the one named `default`. An empty
/// chain, or a simulated one that an earlier demo left, counts only if there is no other.
pub fn for_reading<'a>(chains: impl IntoIterator<Item = Candidate<'a>>) -> Option<&'a str> {
    let chains = prefer(chains.into_iter().collect(), Candidate::is_in_use);
    let chains = prefer(chains, |chain| chain.is_fed || !chain.is_simulated);
    only(&prefer(chains, |chain| chain.name == ChainName::DEFAULT))
}

/// Chooses the chain to change. Dropped blocks cannot be brought back, so it returns `None` if more
/// than one chain could be meant.
pub fn for_changing<'a>(chains: impl IntoIterator<Item = Candidate<'a>>) -> Option<&'a str> {
    only(&prefer(chains.into_iter().collect(), Candidate::is_in_use))
}

/// Keeps the chains that pass the test, unless none does.
fn prefer<'a>(
    mut chains: Vec<Candidate<'a>>,
    is_better: impl Fn(&Candidate<'a>) -> bool,
) -> Vec<Candidate<'a>> {
    if chains.iter().any(&is_better) {
        chains.retain(is_better);
    }
    chains
}

fn only<'a>(chains: &[Candidate<'a>]) -> Option<&'a str> {
    match chains {
        [chain] => Some(chain.name),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_is_given_the_likely_chain_and_a_change_only_the_certain_one() {
        let real = |name| Candidate { name, has_blocks: true, is_fed: false, is_simulated: false };
        let empty = Candidate { has_blocks: false, ..real("default") };
        let demo = Candidate { is_simulated: true, ..real("default") };
        let running_demo = Candidate { is_fed: true, ..demo };
        for (chains, read, changed) in [
            (&[][..], None, None),
            (&[empty], Some("default"), Some("default")),
            (&[demo], Some("default"), Some("default")),
            (&[empty, real("eth")], Some("eth"), Some("eth")),
            (&[demo, real("eth")], Some("eth"), None),
            (&[running_demo, real("eth")], Some("default"), None),
            (&[real("default"), real("eth")], Some("default"), None),
            (&[demo, real("base"), real("eth")], None, None),
        ] {
            assert_eq!(for_reading(chains.iter().copied()), read, "{chains:?}");
            assert_eq!(for_changing(chains.iter().copied()), changed, "{chains:?}");
        }
    }
}
