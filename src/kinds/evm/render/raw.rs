//! Gives a block's consensus encodings, for `debug_getRaw*`. Each is checked against its hash first,
//! so a payload that cannot give the exact bytes gives `None`.

use alloy_primitives::keccak256;
use alloy_trie::root::ordered_trie_root_encoded;

use super::{Block, block::has_base_fee};
use crate::kinds::evm::{
    consensus::{
        encode, layout,
        rlp::{put_bytes, put_each, put_list},
    },
    pb, proof,
};

impl Block {
    pub fn raw_header(&self) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        encode::header(&mut out, &self.header, has_base_fee(&self.header));
        (keccak256(&out) == self.header.hash[..]).then_some(out)
    }

    pub fn raw_transaction(&self, position: usize) -> Option<Vec<u8>> {
        let trace = &self.body.transaction_traces[position];
        let mut out = Vec::new();
        encode::transaction(&mut out, trace, trace.r#type, self.chain_id).ok()?;
        (keccak256(&out) == trace.hash[..]).then_some(out)
    }

    /// The transactions that the roots commit to, with their positions.
    fn committed(&self) -> impl Iterator<Item = (usize, &pb::TransactionTrace)> {
        let state_sync_hash = proof::state_sync_hash(&self.header);
        let all = self.body.transaction_traces.iter().enumerate();
        all.filter(move |(_, trace)| trace.hash != state_sync_hash[..])
    }

    pub fn raw_receipts(&self) -> Option<Vec<Vec<u8>>> {
        [true, false].into_iter().find_map(|with_root| {
            let all = Vec::from_iter(self.committed().map(|(_, trace)| {
                let mut out = Vec::new();
                encode::receipt(&mut out, trace, with_root);
                out
            }));
            (ordered_trie_root_encoded(&all) == self.header.receipt_root[..]).then_some(all)
        })
    }

    pub fn raw_block(&self) -> Option<Vec<u8>> {
        let header = self.raw_header()?;
        let transactions = self.committed().map(|(position, _)| self.raw_transaction(position));
        let transactions = transactions.collect::<Option<Vec<_>>>()?;
        let mut uncles = Vec::new();
        encode::uncles(&mut uncles, &self.body.uncles);
        let has_withdrawals = self.has_withdrawals();
        let is_whole = ordered_trie_root_encoded(&transactions)
            == self.header.transactions_root[..]
            && keccak256(&uncles) == self.header.uncle_hash[..]
            && has_withdrawals != self.header.withdrawals_root.is_empty();

        let mut out = Vec::new();
        put_list(&mut out, |out| {
            out.extend(header);
            put_list(out, |out| {
                for ((_, trace), encoded) in self.committed().zip(transactions) {
                    match trace.r#type {
                        layout::LEGACY => out.extend(encoded),
                        _ => put_bytes(out, &encoded),
                    }
                }
            });
            out.extend(uncles);
            if has_withdrawals {
                put_each(out, &self.body.withdrawals, encode::withdrawal);
            }
        });
        is_whole.then_some(out)
    }
}
