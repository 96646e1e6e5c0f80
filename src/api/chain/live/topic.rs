//! Topics, and the patterns that clients subscribe with.

use alloy_primitives::Address;

use crate::{
    api::{
        ApiError, Context,
        auth::Permissions,
        chain::{evm_views, views_off},
    },
    store::kv::{Account, ChainKey, Event, EventKind},
    text::excerpt,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Subject {
    /// In a pattern, `None` matches any protocol.
    Protocol(Option<Account>),
    Blocks,
    Triage,
    Discovery,
    Scope,
    /// This occurs only in patterns, where it matches every subject but a protocol.
    Chain,
}

const NAMES: [(&str, Subject); 5] = [
    ("blocks", Subject::Blocks),
    ("triage", Subject::Triage),
    ("discovery", Subject::Discovery),
    ("scope", Subject::Scope),
    ("*", Subject::Chain),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Pattern {
    /// `None` matches any chain.
    pub chain: Option<ChainKey>,
    pub subject: Subject,
}

/// Returns what an event is about. A reorg has no subject, because it goes to every subscriber of
/// its chain.
pub fn subject(event: &Event) -> Option<Subject> {
    Some(match event.kind {
        EventKind::ProtocolStateUpdate(address) => Subject::Protocol(Some(address)),
        EventKind::BlockIngested => Subject::Blocks,
        EventKind::ChainEvent | EventKind::TriageAlert => Subject::Triage,
        EventKind::ProtocolDiscovered => Subject::Discovery,
        EventKind::ChainScopeAdjusted => Subject::Scope,
        EventKind::ChainReorg => return None,
    })
}

pub fn parse(
    context: &Context,
    permissions: &Permissions,
    text: &str,
) -> Result<Vec<Pattern>, ApiError> {
    if context.chains.all().iter().any(|chain| context.views.of(chain).is_none()) {
        return Err(views_off());
    }
    let on_any_chain = |subjects: &[Subject]| {
        let key = |name: &String| Some(Some(context.chains.named(name)?.key));
        let chains =
            permissions.chains().map_or(vec![None], |it| it.iter().filter_map(key).collect());
        if chains.is_empty() {
            return Err(ApiError::forbidden("this credential reaches none of the node's chains"));
        }
        let on = |chain| subjects.iter().map(move |&subject| Pattern { chain, subject });
        Ok(chains.into_iter().flat_map(on).collect())
    };
    if text == "*" {
        return on_any_chain(&[Subject::Protocol(None), Subject::Chain]);
    }
    let (chain, subject) = split(text).ok_or_else(|| {
        ApiError::bad_request(format!(
            "{} is not a topic. They are protocol.CHAIN.ADDRESS, and chain.CHAIN. with blocks, \
             triage, discovery or scope. * stands for any chain or last part",
            excerpt(text)
        ))
    })?;
    if chain == "*" {
        return on_any_chain(&[subject]);
    }
    let chain = context.chain(chain, permissions)?;
    if !matches!(subject, Subject::Blocks | Subject::Chain) {
        evm_views(context, &chain)?;
    }
    Ok(vec![Pattern { chain: Some(chain.key), subject }])
}

/// Splits a topic into its chain and subject. A chain's name may hold dots, so the chain is
/// whatever lies between the first dot and the last.
pub fn split(text: &str) -> Option<(&str, Subject)> {
    let (kind, rest) = text.split_once('.')?;
    let (chain, last) = rest.rsplit_once('.').or((rest == "*").then_some(("*", "*")))?;
    let subject = match (kind, last) {
        ("protocol", "*") => Subject::Protocol(None),
        ("protocol", address) => {
            let address: Address = address.to_ascii_lowercase().parse().ok()?;
            Subject::Protocol(Some(address.into_array()))
        }
        ("chain", last) => NAMES.iter().find(|(name, _)| *name == last)?.1,
        _ => return None,
    };
    Some((chain, subject))
}

/// Returns the patterns that match an event of this chain and subject.
pub fn matching(chain: ChainKey, subject: Subject) -> [Pattern; 4] {
    let wider = match subject {
        Subject::Protocol(_) => Subject::Protocol(None),
        _ => Subject::Chain,
    };
    [(Some(chain), subject), (Some(chain), wider), (None, subject), (None, wider)]
        .map(|(chain, subject)| Pattern { chain, subject })
}
