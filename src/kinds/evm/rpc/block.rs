//! Joins a block, its receipts and its uncles into an `sf.ethereum.type.v2.Block` of base detail.
//!
//! What the node said wins over what could be derived. Where the two differ, the node's value is
//! kept as an extra field, so a block from an ordinary node has none.

use alloy_primitives::Address;
use bytes::Bytes;
use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};

use super::{
    header,
    json::{self, ANY, Arena, Document, Json},
    receipt::Receipt,
    transaction::Listed,
};
use crate::kinds::evm::{
    base,
    extras::{self, name},
    pb,
};

/// A block as a node gives it, with its transactions but without their receipts.
pub struct Block {
    pub header: pb::BlockHeader,
    size: u64,
    #[expect(clippy::vec_box, reason = "each is moved several times")]
    transactions: Vec<Box<Listed>>,
    withdrawals: Vec<pb::Withdrawal>,
    uncle_hashes: Vec<Bytes>,
    source: Document,
}

impl Block {
    pub fn parse(given: Json) -> Result<Self, String> {
        let arena = &mut Arena::for_answer(given);
        let list = |name| given.get(name).items();
        Ok(Self {
            header: header::read(arena, given)?,
            size: json::number(given.get("size")).unwrap_or_default(),
            transactions: list("transactions").map(|it| Listed::read(arena, it)).collect(),
            withdrawals: list("withdrawals").map(|it| header::withdrawal(arena, it)).collect(),
            uncle_hashes: arena.each_hex(given.get("uncles"), ANY).unwrap_or_default(),
            source: given.to_document(),
        })
    }

    pub fn uncle_count(&self) -> usize {
        self.uncle_hashes.len()
    }

    pub fn has_transactions(&self) -> bool {
        !self.transactions.is_empty()
    }

    /// Whether a receipt may be of this block. After a reorg it may be of another.
    pub fn owns(&self, receipt: &Receipt) -> bool {
        receipt.block_hash.as_ref().is_none_or(|hash| *hash == self.header.hash)
    }

    /// Returns the hashes of the listed transactions that have none of these receipts.
    pub fn lacking(&self, receipts: &[Receipt]) -> Vec<Bytes> {
        let mut seen: HashSet<_> = receipts.iter().map(Receipt::transaction_hash).collect();
        let hashes = self.transactions.iter().map(|listed| &listed.trace.hash);
        hashes.filter(|hash| !hash.is_empty() && seen.insert(hash)).cloned().collect()
    }

    /// Builds a pending block, whose transactions may lack receipts.
    pub fn join_pending(self, mut receipts: Vec<Receipt>, chain_id: u64) -> pb::Block {
        let listed: HashSet<_> = self.transactions.iter().map(|it| &it.trace.hash).collect();
        receipts.retain(|receipt| listed.contains(&receipt.transaction_hash));
        for hash in self.lacking(&receipts) {
            receipts.push(Receipt { transaction_hash: hash, ..Receipt::default() });
        }
        self.join(receipts, Vec::new(), chain_id)
    }

    /// Builds the block. `uncles` is empty if the node does not have them.
    ///
    /// A transaction that is listed twice counts once, and one with no receipt did not run here. A
    /// receipt whose transaction is not listed is that of a system transaction, and comes last.
    pub fn join(
        mut self,
        receipts: Vec<Receipt>,
        uncles: Vec<pb::BlockHeader>,
        chain_id: u64,
    ) -> pb::Block {
        let mut block = pb::Block { size: self.size, ..Default::default() };
        let mut receipts = Receipts::new(receipts);
        let mut pairs = Vec::with_capacity(self.transactions.len());
        let mut seen = HashSet::with_capacity(self.transactions.len());
        let sources = self.source.json().get("transactions").items();
        for (listed, source) in self.transactions.into_iter().zip(sources) {
            if seen.insert(listed.trace.hash.clone()) {
                match receipts.take(&listed) {
                    Some(place) => pairs.push((listed, place)),
                    None => block.omitted_transactions.push(source.compact()),
                }
            } else {
                block.repeated_transactions.push(source.compact());
            }
        }
        for (place, receipt) in receipts.left() {
            if seen.insert(receipt.transaction_hash.clone()) {
                pairs.push((unlisted(receipt), place));
            } else {
                block.omitted_receipts.extend(receipt.source.iter().map(|it| it.json().compact()));
            }
        }

        let mut logs = LogCounter::new(pairs.iter().map(|(_, place)| &receipts.all[*place]));
        block.transaction_traces.reserve_exact(pairs.len());
        for (position, (mut listed, place)) in (0..).zip(pairs) {
            let receipt = &mut receipts.all[place];
            if let Some(number) = receipt.block_number.filter(|it| *it != self.header.number) {
                extras::put_number(&mut receipt.own.extras, name::BLOCK_NUMBER, number);
            }
            merge(&mut listed, receipt, position, &mut logs, chain_id);
            block.transaction_traces.push(listed.trace);
        }
        if uncles.len() < self.uncle_hashes.len() {
            let hashes = Vec::from_iter(self.uncle_hashes.iter().map(const_hex::encode_prefixed));
            extras::put(
                &mut self.header.extras,
                name::UNCLES,
                serde_json::json!(hashes).to_string(),
            );
        }
        block.header = Some(self.header);
        block.uncles = uncles;
        block.withdrawals = self.withdrawals;
        base::complete(&mut block);
        block
    }
}

/// A block's receipts, and which of them transactions have taken.
struct Receipts {
    all: Vec<Receipt>,
    is_taken: Vec<bool>,
    places: HashMap<Bytes, Vec<usize>>,
}

impl Receipts {
    fn new(all: Vec<Receipt>) -> Self {
        let mut places = HashMap::<_, Vec<_>>::with_capacity(all.len());
        for (place, receipt) in all.iter().enumerate() {
            places.entry(receipt.transaction_hash.clone()).or_default().push(place);
        }
        Self { is_taken: vec![false; all.len()], all, places }
    }

    /// Takes the receipt with a transaction's hash, and of several the one with its index. Returns
    /// its place.
    fn take(&mut self, listed: &Listed) -> Option<usize> {
        let places = self.places.get(&listed.trace.hash)?;
        let has_index = |place: &&usize| self.all[**place].index == listed.index;
        let place = *places.iter().find(has_index).or(places.first())?;
        self.is_taken[place] = true;
        Some(place)
    }

    fn left(&self) -> impl Iterator<Item = (usize, &Receipt)> {
        self.all.iter().enumerate().filter(|(place, _)| !self.is_taken[*place])
    }
}

fn unlisted(receipt: &Receipt) -> Box<Listed> {
    let mut listed = Box::<Listed>::default();
    listed.trace.hash = receipt.transaction_hash.clone();
    listed.trace.from = receipt.from.clone().unwrap_or_default();
    listed.trace.unlisted = true;
    listed
}

/// Numbers the logs of a block.
struct LogCounter {
    count: u32,
    /// Whether the node's own indexes are taken. They are not if it repeats one, because clients
    /// use the index as a key.
    takes_given: bool,
}

impl LogCounter {
    fn new<'a>(receipts: impl Iterator<Item = &'a Receipt>) -> Self {
        let given = receipts.flat_map(|receipt| &receipt.log_indexes);
        let mut given: Vec<_> =
            (0..).zip(given).map(|(count, it)| it.log.unwrap_or(count)).collect();
        given.sort_unstable();
        Self { count: 0, takes_given: given.windows(2).all(|pair| pair[0] != pair[1]) }
    }

    fn number(&mut self, log: &mut pb::Log, given: Option<u32>) {
        let given = given.filter(|_| self.takes_given);
        log.block_index = prefer(&mut log.extras, name::LOG_INDEX, given, self.count);
        self.count += 1;
    }
}

/// Returns the number that the node gave, or else the derived one. If they differ, the node's is
/// kept as an extra field.
fn prefer(extras: &mut Vec<pb::Extra>, name: &str, given: Option<u32>, derived: u32) -> u32 {
    if let Some(given) = given.filter(|given| *given != derived) {
        extras::put_number(extras, name, given.into());
    }
    given.unwrap_or(derived)
}

/// Moves a receipt into its transaction.
fn merge(
    listed: &mut Listed,
    given: &mut Receipt,
    position: u32,
    logs: &mut LogCounter,
    chain_id: u64,
) {
    let mut receipt = std::mem::take(&mut given.own);
    let index = listed.index.or(given.index);
    let has_to = listed.has_to;
    let r#type = listed.r#type.or(given.r#type).unwrap_or_default();
    listed.set_type(r#type, chain_id);
    let trace = &mut listed.trace;
    trace.index = prefer(&mut trace.extras, name::TRANSACTION_INDEX, index, position);
    trace.status = given.status.into();
    trace.gas_used = given.gas_used;
    if !has_to {
        trace.to = given.to.clone().unwrap_or_default();
    }
    // The payload has the price that was paid, which may be less than the one that was signed.
    if let Some(paid) = given.gas_price.take()
        && let Some(signed) = trace.gas_price.replace(paid.clone()).filter(|it| *it != paid)
    {
        extras::put_wide(&mut trace.extras, name::GAS_PRICE, &signed.bytes);
    }

    prefer(&mut receipt.extras, name::TRANSACTION_INDEX, given.index, trace.index);
    prefer(&mut receipt.extras, name::TYPE, given.r#type, r#type);
    let sender = Address::try_from(&trace.from[..]).ok().filter(|_| trace.to.is_empty());
    let created = sender.map(|sender| sender.create(trace.nonce));
    for (name, given, derived) in [
        (name::FROM, &given.from, &trace.from[..]),
        (name::TO, &given.to, &trace.to[..]),
        (
            name::CONTRACT_ADDRESS,
            &given.contract_address,
            created.as_ref().map_or(&[], |it| &it[..]),
        ),
    ] {
        if let Some(given) = given.as_ref().filter(|given| *given != derived) {
            extras::put_address(&mut receipt.extras, name, given);
        }
    }
    for (log, indexes) in receipt.logs.iter_mut().zip(&given.log_indexes) {
        logs.number(log, indexes.log);
        prefer(&mut log.extras, name::TRANSACTION_INDEX, indexes.transaction, trace.index);
    }
    trace.receipt = Some(receipt);
}
