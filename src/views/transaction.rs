//! A transaction as the views read it.

use std::sync::LazyLock;

use alloy_primitives::{Address, B256, I256, U256, keccak256};

use crate::kinds::evm::pb;

static TRANSFER: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("Transfer(address,address,uint256)", 2));

/// An event whose parameters are all one word long.
pub struct Signature {
    pub name: &'static str,
    topic: B256,
    indexed: usize,
    words: usize,
}

impl Signature {
    pub fn new(text: &'static str, indexed: usize) -> Self {
        let name = text.split('(').next().unwrap_or(text);
        Self { name, topic: keccak256(text), indexed, words: text.split(',').count() - indexed }
    }
}

#[derive(Clone, Copy)]
pub struct Log<'a>(&'a pb::Log);

impl Log<'_> {
    pub fn emitter(&self) -> Address {
        address(&self.0.address).unwrap_or_default()
    }

    /// Other events share a signature and differ in what they index, so the shape counts too.
    pub fn is(&self, event: &Signature) -> bool {
        self.0.topics.first().is_some_and(|topic| topic[..] == event.topic[..])
            && self.0.topics.len() == event.indexed + 1
            && self.0.data.len() == 32 * event.words
    }

    /// An indexed parameter, counted from 0.
    pub fn indexed(&self, index: usize) -> U256 {
        word(self.0.topics.get(index + 1).map_or(&[], |topic| topic))
    }

    /// A parameter that is not indexed, counted from 0.
    pub fn data(&self, index: usize) -> U256 {
        word(self.0.data.get(32 * index..32 * (index + 1)).unwrap_or_default())
    }
}

pub fn word(bytes: &[u8]) -> U256 {
    U256::try_from_be_slice(bytes).unwrap_or_default()
}

pub fn address(bytes: &[u8]) -> Option<Address> {
    Address::try_from(bytes).ok()
}

pub fn as_address(word: U256) -> Address {
    Address::from_word(word.into())
}

/// A signed word, if it is small.
pub fn as_small(word: U256) -> Option<i32> {
    I256::from_raw(word).try_into().ok()
}

pub struct Transfer {
    pub token: Address,
    pub from: Address,
    pub to: Address,
    pub amount: U256,
}

pub struct Transaction<'a> {
    pub trace: &'a pb::TransactionTrace,
    pub from: Address,
    /// The contract that it made, if it is a deployment.
    pub to: Address,
    pub deploys: bool,
    pub succeeded: bool,
    pub transfers: Vec<Transfer>,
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
        let transfer = |log: Log| Transfer {
            token: log.emitter(),
            from: as_address(log.indexed(0)),
            to: as_address(log.indexed(1)),
            amount: log.data(0),
        };
        transaction.transfers =
            transaction.logs().filter(|log| log.is(&TRANSFER)).map(transfer).collect();
        transaction
    }

    pub fn logs(&self) -> impl Iterator<Item = Log<'a>> + use<'a> {
        self.trace.receipt.iter().flat_map(|receipt| &receipt.logs).map(Log)
    }

    /// Pairs of addresses that dealt with each other: sender and recipient, of it or of a token.
    pub fn dealings(&self) -> impl Iterator<Item = [Address; 2]> {
        let transfers = self.transfers.iter().map(|transfer| [transfer.from, transfer.to]);
        std::iter::once([self.from, self.to]).chain(transfers)
    }

    /// Every address that it touches, with repeats. The zero address stands for minting.
    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        let emitters = self.logs().map(|log| log.emitter());
        self.dealings().flatten().chain(emitters).filter(|address| !address.is_zero())
    }
}
