//! A block in its consensus encoding, as era files hold it, and the check of its roots.

use alloy_primitives::{B256, Bloom, keccak256};
use alloy_rlp::Error;
use alloy_trie::root::{ordered_trie_root_encoded, ordered_trie_root_with_encoder};
use bytes::Bytes;

use super::{
    bloom::accrue,
    layout,
    rlp::{Items, put_bytes, put_list, put_number},
};
use crate::kinds::evm::{pb, proof};

/// The first byte of an RLP list is at least this. A typed item starts with a lower one.
const LIST: u8 = 0xc0;

/// A block's body and receipts, split into their items but not decoded.
pub struct RawBlock<'a> {
    /// The buffers that all the slices below point into.
    pub(super) body: &'a Bytes,
    pub(super) receipts_buffer: &'a Bytes,
    /// The encodings that the transactions root commits to.
    pub(super) transactions: Vec<&'a [u8]>,
    pub(super) receipts: Vec<RawReceipt<'a>>,
    /// The whole list of uncles.
    pub(super) uncles: &'a [u8],
    pub(super) withdrawals: Option<Vec<&'a [u8]>>,
}

pub(super) struct RawReceipt<'a> {
    r#type: u8,
    /// A status, or before Byzantium a state root.
    pub outcome: &'a [u8],
    pub cumulative_gas: u64,
    /// A slim receipt has none.
    pub bloom: Option<&'a [u8]>,
    /// The whole list of logs.
    pub logs: &'a [u8],
}

impl<'a> RawBlock<'a> {
    /// Splits a body and a list of receipts. Slim receipts have their type as a field, and no bloom
    /// filter.
    pub fn split(body: &'a Bytes, receipts: &'a Bytes, are_slim: bool) -> alloy_rlp::Result<Self> {
        let mut parts = Items(body).list()?;
        let transactions = parts.list()?.each(envelope)?;
        let uncles = parts.raw()?;
        let withdrawals = parts.optional(|parts| parts.list()?.each(Items::raw))?;
        let read = if are_slim { slim_receipt } else { receipt };
        let split = Items(receipts).list()?.each(read)?;
        if split.len() != transactions.len() {
            return Err(Error::Custom("there is not one receipt for each transaction"));
        }
        Ok(Self {
            body,
            receipts_buffer: receipts,
            transactions,
            receipts: split,
            uncles,
            withdrawals,
        })
    }

    /// Checks the block against its header. Returns the names of the checks that are evidence for
    /// the chain, or the name of one that fails.
    pub fn check(&self, header: &pb::BlockHeader) -> Result<Vec<&'static str>, &'static str> {
        let has_any = !self.transactions.is_empty();
        let receipts = ordered_trie_root_with_encoder(&self.receipts, RawReceipt::encode);
        let withdrawals = self.withdrawals.as_deref().map(ordered_trie_root_encoded);
        let has_withdrawals = self.withdrawals.as_ref().is_some_and(|all| !all.is_empty());
        let checks: [(_, Option<B256>, &[u8], _); 4] = [
            (proof::UNCLES_HASH, Some(keccak256(self.uncles)), &header.uncle_hash, true),
            (
                proof::TRANSACTIONS_ROOT,
                Some(ordered_trie_root_encoded(&self.transactions)),
                &header.transactions_root,
                has_any,
            ),
            (proof::RECEIPTS_ROOT, Some(receipts), &header.receipt_root, has_any),
            (proof::WITHDRAWALS_ROOT, withdrawals, &header.withdrawals_root, has_withdrawals),
        ];
        let mut held = vec![proof::HEADER_HASH];
        for (name, computed, given, is_evidence) in checks {
            if computed.as_ref().map_or(&[][..], B256::as_slice) != given {
                return Err(name);
            }
            held.extend(is_evidence.then_some(name));
        }
        Ok(held)
    }

    /// Returns the chain id that the block's transactions are signed for, if any names one.
    pub fn chain_id(&self) -> Option<u64> {
        self.transactions.iter().find_map(|encoded| match typed(encoded) {
            (0, list) => {
                let fields = Items(list).list().ok()?.each(Items::bytes).ok()?;
                layout::chain_id_in(fields.get(6)?)
            }
            (r#type, list) if layout::SIGNED.contains(&r#type.into()) => {
                Items(list).list().ok()?.number().ok()
            }
            _ => None,
        })
    }
}

/// Reads a transaction or a receipt. In a list, a typed one is wrapped as a string.
fn envelope<'a>(items: &mut Items<'a>) -> alloy_rlp::Result<&'a [u8]> {
    if items.0.first() >= Some(&LIST) { items.raw() } else { items.bytes() }
}

/// Splits a transaction or a receipt into its type and its list of fields.
pub(super) fn typed(encoded: &[u8]) -> (u8, &[u8]) {
    match encoded {
        [r#type @ ..LIST, list @ ..] => (*r#type, list),
        _ => (0, encoded),
    }
}

fn receipt<'a>(items: &mut Items<'a>) -> alloy_rlp::Result<RawReceipt<'a>> {
    let (r#type, list) = typed(envelope(items)?);
    let mut fields = Items(list).list()?;
    Ok(RawReceipt {
        r#type,
        outcome: fields.bytes()?,
        cumulative_gas: fields.number()?,
        bloom: Some(fields.bytes()?),
        logs: fields.raw()?,
    })
}

fn slim_receipt<'a>(items: &mut Items<'a>) -> alloy_rlp::Result<RawReceipt<'a>> {
    let mut fields = items.list()?;
    Ok(RawReceipt {
        r#type: fields.number()?.try_into().map_err(|_| Error::Overflow)?,
        outcome: fields.bytes()?,
        cumulative_gas: fields.number()?,
        bloom: None,
        logs: fields.raw()?,
    })
}

impl RawReceipt<'_> {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(Some(self.r#type).filter(|r#type| *r#type > 0));
        put_list(out, |out| {
            put_bytes(out, self.outcome);
            put_number(out, self.cumulative_gas);
            match self.bloom {
                Some(bloom) => put_bytes(out, bloom),
                // Logs that do not decode give a wrong filter, and so a wrong root.
                None => put_bytes(out, self.computed_bloom().unwrap_or_default().as_slice()),
            }
            out.extend_from_slice(self.logs);
        });
    }

    fn computed_bloom(&self) -> alloy_rlp::Result<Bloom> {
        let mut bloom = Bloom::ZERO;
        let mut logs = Items(self.logs).list()?;
        while !logs.is_empty() {
            let mut log = logs.list()?;
            accrue(&mut bloom, log.bytes()?);
            let mut topics = log.list()?;
            while !topics.is_empty() {
                accrue(&mut bloom, topics.bytes()?);
            }
        }
        Ok(bloom)
    }
}
