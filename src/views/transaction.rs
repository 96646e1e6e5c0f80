//! A transaction as the views read it.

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

pub struct Transaction<'a> {
    pub trace: &'a pb::TransactionTrace,
    pub from: Address,
    /// The recipient or, for a deployment, the contract that it made.
    pub to: Address,
    pub deploys: bool,
    pub succeeded: bool,
    pub transfers: Vec<TokenTransfer>,
}

impl<'a> Transaction<'a> {
    pub fn new(trace: &'a pb::TransactionTrace) -> Self {
        use pb::TransactionTraceStatus::{Failed, Reverted};
        let from = address(&trace.from).unwrap_or_default();
        let mut transaction = Self {
            trace,
            from,
            to: address(&trace.to).unwrap_or_else(|| from.create(trace.nonce)),
            deploys: crate::kinds::evm::rows::creates_contract(trace),
            succeeded: !matches!(trace.status(), Failed | Reverted),
            transfers: Vec::new(),
        };
        let transfer = |log: Log| {
            let Transfer { from, to, amount } = log.decode()?;
            Some(TokenTransfer { token: log.emitter(), from, to, amount })
        };
        transaction.transfers = transaction.logs().filter_map(transfer).collect();
        transaction
    }

    pub fn logs(&self) -> impl Iterator<Item = Log<'a>> + use<'a> {
        self.trace.receipt.iter().flat_map(|receipt| &receipt.logs).map(Log)
    }

    /// Lists the senders and recipients of the transaction and of its token transfers, in pairs.
    pub fn dealings(&self) -> impl Iterator<Item = [Address; 2]> {
        let transfers = self.transfers.iter().map(|transfer| [transfer.from, transfer.to]);
        std::iter::once([self.from, self.to]).chain(transfers)
    }

    /// Lists every address that the transaction touches, with repeats. The zero address is left
    /// out, because it only stands for minting and burning.
    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        let emitters = self.logs().map(|log| log.emitter());
        self.dealings().flatten().chain(emitters).filter(|address| !address.is_zero())
    }
}
