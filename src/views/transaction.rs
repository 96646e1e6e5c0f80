//! A transaction as the views read it.

use std::ops::Deref;

use alloy_primitives::{Address, U256};
use alloy_sol_types::sol;

use super::log::{Log, address};
use crate::kinds::evm::pb;

sol! {
    event Transfer(address indexed from, address indexed to, uint256 amount);
}

/// A transfer of an ERC-20 token.
pub struct TokenTransfer {
    pub token: Address,
    pub from: Address,
    pub to: Address,
    pub amount: U256,
}

/// What is read of a transaction without the views' state, and so on any thread.
pub struct Facts {
    pub from: Address,
    /// The recipient or, for a deployment, the contract that it made.
    pub to: Address,
    pub deploys: bool,
    pub succeeded: bool,
    pub transfers: Vec<TokenTransfer>,
    /// Every address that the transaction touches. The zero address is left out, because it only stands
    /// for minting and burning.
    pub addresses: Vec<Address>,
}

fn logs(trace: &pb::TransactionTrace) -> impl Iterator<Item = Log<'_>> {
    trace.receipt.iter().flat_map(|receipt| &receipt.logs).map(Log)
}

impl Facts {
    pub fn of(trace: &pb::TransactionTrace) -> Self {
        use pb::TransactionTraceStatus::{Failed, Reverted};
        let from = address(&trace.from).unwrap_or_default();
        let transfer = |log: Log| {
            let Transfer { from, to, amount } = log.decode()?;
            Some(TokenTransfer { token: log.emitter(), from, to, amount })
        };
        let mut facts = Self {
            from,
            to: address(&trace.to).unwrap_or_else(|| from.create(trace.nonce)),
            deploys: crate::kinds::evm::rows::creates_contract(trace),
            succeeded: !matches!(trace.status(), Failed | Reverted),
            transfers: logs(trace).filter_map(transfer).collect(),
            addresses: Vec::new(),
        };
        let all = facts.dealings().flatten().chain(logs(trace).map(|log| log.emitter()));
        facts.addresses = all.filter(|address| !address.is_zero()).collect();
        facts.addresses.sort_unstable();
        facts.addresses.dedup();
        facts
    }

    /// Lists the senders and recipients of the transaction and of its token transfers, in pairs.
    pub fn dealings(&self) -> impl Iterator<Item = [Address; 2]> {
        let transfers = self.transfers.iter().map(|transfer| [transfer.from, transfer.to]);
        std::iter::once([self.from, self.to]).chain(transfers)
    }
}

pub struct Transaction<'a> {
    pub trace: &'a pb::TransactionTrace,
    pub facts: &'a Facts,
}

impl<'a> Transaction<'a> {
    pub fn logs(&self) -> impl Iterator<Item = Log<'a>> + use<'a> {
        logs(self.trace)
    }
}

impl Deref for Transaction<'_> {
    type Target = Facts;

    fn deref(&self) -> &Facts {
        self.facts
    }
}
