//! Gives a transaction that touches the scope a category and a score, by the rules in the manual.

use std::collections::{BTreeMap, HashMap};

use alloy_primitives::{Address, U256};

use super::{
    Settings,
    protocols::Activity,
    scope::{self, InterestSet},
    transaction::Transaction,
};
use crate::{kinds::evm, store::kv::Reason};

/// A transaction that scores at least this is an event, and one above [`ALERT_SCORE`] is an alert.
pub const EVENT_SCORE: f64 = 0.5;
pub const ALERT_SCORE: f64 = 0.8;
/// A transaction starts with this share of the highest score among the addresses in scope that it
/// touches.
const BASE: f64 = 0.2;
/// How many swaps of one pool a sandwich may span.
const SANDWICH_SWAPS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sandwich {
    Attacker,
    Victim,
}

/// A transaction's first swap in one pool.
struct Swap {
    /// The transaction's index in its block.
    index: usize,
    sender: Address,
    sells_first: bool,
}

pub struct Verdict {
    pub category: &'static str,
    pub score: f64,
    pub rules: Vec<&'static str>,
}

/// Scores and categorizes a transaction. It returns `None` if the transaction does not touch the
/// scope.
pub fn judge(
    transaction: &Transaction,
    activities: &[Activity],
    sandwich: Option<Sandwich>,
    scope: &InterestSet,
    settings: &Settings,
    now: u64,
) -> Option<Verdict> {
    let scores =
        transaction.addresses.iter().filter_map(|at| Some(scope::score(scope.get(at)?, now)));
    let scope_score = scores.max_by(f64::total_cmp)?;
    let watched = transaction.addresses.iter().filter_map(|address| scope.watched(address)).min();
    let most = |measure: fn(&Activity) -> f64| activities.iter().map(measure).fold(0.0, f64::max);
    let moves = most(|activity| activity.price_move) * 100.0 / settings.price_move_percent;
    let value =
        transaction.trace.value.as_ref().map_or(0.0, |value| evm::approximate(&value.bytes));
    let is_large = transaction.succeeded && value / 1e18 >= settings.large_value;
    let is_new = activities.iter().any(|activity| activity.is_new);
    let is_arbitrage = is_cyclic_arbitrage(transaction, activities);

    let rules = [
        ("watched_position", watched == Some(Reason::ActivePosition), 0.8),
        ("watched_target", watched == Some(Reason::StrategyTarget), 0.6),
        ("price_move", moves >= 1.0, (0.35 + 0.05 * moves).min(0.8)),
        ("rare_size", most(|activity| activity.rarity) >= settings.rare_size, 0.5),
        ("large_value", is_large, 0.6),
        ("new_protocol", is_new, 0.4),
        ("sandwich", sandwich == Some(Sandwich::Attacker), 0.8),
        ("sandwiched", sandwich == Some(Sandwich::Victim), 0.5),
        ("cyclic_arbitrage", is_arbitrage, 0.6),
    ];
    let fired = rules.iter().filter(|(_, fired, _)| *fired);
    let remainder =
        fired.clone().fold(1.0 - BASE * scope_score, |rest, (.., weight)| rest * (1.0 - weight));
    let categories = [
        ("MevActivity", is_arbitrage || sandwich == Some(Sandwich::Attacker)),
        ("NewProtocolDeployed", is_new),
        ("ContractDeploy", transaction.deploys),
        ("LargeValueMove", is_large),
        ("ProtocolInteraction", !activities.is_empty()),
        ("TokenTransfer", !transaction.transfers.is_empty()),
    ];
    Some(Verdict {
        category: categories.iter().find(|(_, fits)| *fits).map_or("Unknown", |(name, _)| name),
        score: ((1.0 - remainder) * 1000.0).round() / 1000.0,
        rules: fired.map(|(name, ..)| *name).collect(),
    })
}

/// Returns whether the transaction swaps on two or more pools that together pay out more of some
/// token than they take in, and less of none.
fn is_cyclic_arbitrage(transaction: &Transaction, activities: &[Activity]) -> bool {
    let pools: Vec<_> =
        activities.iter().filter(|it| !it.swaps.is_empty()).map(|it| it.contract).collect();
    if pools.len() < 2 {
        return false;
    }
    let mut flows = BTreeMap::<Address, [U256; 2]>::new();
    for transfer in &transaction.transfers {
        for (side, end) in [transfer.to, transfer.from].iter().enumerate() {
            if pools.contains(end) {
                let total = &mut flows.entry(transfer.token).or_default()[side];
                *total = total.saturating_add(transfer.amount);
            }
        }
    }
    flows.values().all(|[paid, got]| !paid.is_zero() && got >= paid)
        && flows.values().any(|[paid, got]| got > paid)
}

/// Finds each transaction's part in a sandwich, if it has one. In a sandwich, one sender swaps
/// before others who go the same way in the same pool, and swaps back after them.
pub fn sandwiches(all: &[(Transaction, Vec<Activity>)]) -> Vec<Option<Sandwich>> {
    let mut by_pool = HashMap::<Address, Vec<Swap>>::new();
    for (index, (transaction, activities)) in all.iter().enumerate() {
        for activity in activities {
            let swap = activity.swaps.first().map(|&sells_first| Swap {
                index,
                sender: transaction.from,
                sells_first,
            });
            by_pool.entry(activity.address).or_default().extend(swap);
        }
    }
    let mut parts = vec![None; all.len()];
    for swaps in by_pool.values() {
        for (at, front) in swaps.iter().enumerate() {
            let later = &swaps[at + 1..swaps.len().min(at + SANDWICH_SWAPS)];
            let Some(end) = later.iter().position(|swap| swap.sender == front.sender) else {
                continue;
            };
            let victims = &later[..end];
            let back = &later[end];
            let follows = |swap: &Swap| swap.sells_first == front.sells_first;
            if !follows(back) && !victims.is_empty() && victims.iter().all(follows) {
                for victim in victims {
                    parts[victim.index].get_or_insert(Sandwich::Victim);
                }
                parts[front.index] = Some(Sandwich::Attacker);
                parts[back.index] = Some(Sandwich::Attacker);
            }
        }
    }
    parts
}
