//! Joins a block, its receipts and its uncles into an `sf.ethereum.type.v2.Block` of base detail.
//!
//! What the node said wins over what could be derived. Where the two differ, the node's value is
//! kept as an extra field, so a block from an ordinary node has none.

use alloy_primitives::Address;
use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::{
    header,
    json::{self, ANY, Arena},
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
    transactions: Vec<Listed>,
    withdrawals: Vec<pb::Withdrawal>,
    uncle_hashes: Vec<Bytes>,
    source: Bytes,
}

impl Block {
    pub fn parse(text: &Bytes) -> Result<Self, String> {
        let given = json::parse(text)?;
        let arena = &mut Arena::for_text(text);
        let list = |name| given.get(name).as_array().unwrap_or_default().iter();
        Ok(Self {
            header: header::read(arena, &given)?,
            size: json::number(given.get("size")).unwrap_or_default(),
            transactions: list("transactions").map(|it| Listed::read(arena, it)).collect(),
            withdrawals: list("withdrawals").map(|it| header::withdrawal(arena, it)).collect(),
            uncle_hashes: arena.each_hex(given.get("uncles"), ANY).unwrap_or_default(),
            source: text.clone(),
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
            let mut empty = Receipt::default();
            empty.transaction_hash = hash;
            receipts.push(empty);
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
        let mut seen = HashSet::default();
        let mut omitted = Vec::new();
        for (place, listed) in self.transactions.into_iter().enumerate() {
            if seen.insert(listed.trace.hash.clone()) {
                match receipts.take(&listed) {
                    Some(receipt) => pairs.push((listed, receipt)),
                    None => omitted.push(place),
                }
            }
        }
        for receipt in receipts.left.into_iter().flatten() {
            if seen.insert(receipt.transaction_hash.clone()) {
                pairs.push((unlisted(&receipt), receipt));
            } else {
                block.omitted_receipts.extend(receipt.json());
            }
        }
        if !omitted.is_empty()
            && let Ok(given) = json::parse(&self.source)
        {
            let text = |place: usize| json::text(given.get("transactions").get(place));
            block.omitted_transactions = omitted.into_iter().map(text).collect();
        }

        let mut logs = LogCounter::new(&pairs);
        let traces = (0..).zip(pairs).map(|(position, (listed, receipt))| {
            trace(listed, receipt, position, &mut logs, chain_id)
        });
        block.transaction_traces = traces.collect();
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

/// The receipts that no transaction has taken yet.
struct Receipts {
    left: Vec<Option<Receipt>>,
    places: HashMap<Bytes, Vec<usize>>,
}

impl Receipts {
    fn new(receipts: Vec<Receipt>) -> Self {
        let mut places = HashMap::<_, Vec<_>>::default();
        for (place, receipt) in receipts.iter().enumerate() {
            places.entry(receipt.transaction_hash.clone()).or_default().push(place);
        }
        Self { left: receipts.into_iter().map(Some).collect(), places }
    }

    /// Takes the receipt with a transaction's hash, and of several the one with its index.
    fn take(&mut self, listed: &Listed) -> Option<Receipt> {
        let places = self.places.get(&listed.trace.hash)?;
        let has_index =
            |place: &&usize| self.left[**place].as_ref().is_some_and(|it| it.index == listed.index);
        let place = *places.iter().find(has_index).or(places.first())?;
        self.left[place].take()
    }
}

fn unlisted(receipt: &Receipt) -> Listed {
    let mut listed = Listed::default();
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
    fn new(pairs: &[(Listed, Receipt)]) -> Self {
        let given = pairs.iter().flat_map(|(_, receipt)| &receipt.log_indexes);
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

fn trace(
    listed: Listed,
    given: Receipt,
    position: u32,
    logs: &mut LogCounter,
    chain_id: u64,
) -> pb::TransactionTrace {
    let mut receipt = given.own;
    let index = listed.index.or(given.index);
    let has_to = listed.has_to;
    let r#type = listed.r#type.or(given.r#type).unwrap_or_default();
    let mut trace = listed.with_type(r#type, chain_id);
    trace.index = prefer(&mut trace.extras, name::TRANSACTION_INDEX, index, position);
    trace.status = given.status.into();
    trace.gas_used = given.gas_used;
    if !has_to {
        trace.to = given.to.clone().unwrap_or_default();
    }
    // The payload has the price that was paid, which may be less than the one that was signed.
    if let Some(paid) = given.gas_price
        && let Some(signed) = trace.gas_price.replace(paid.clone()).filter(|it| *it != paid)
    {
        extras::put_wide(&mut trace.extras, name::GAS_PRICE, &signed.bytes);
    }

    prefer(&mut receipt.extras, name::TRANSACTION_INDEX, given.index, trace.index);
    prefer(&mut receipt.extras, name::TYPE, given.r#type, r#type);
    let sender = Address::try_from(&trace.from[..]).ok().filter(|_| trace.to.is_empty());
    let created = sender.map(|sender| sender.create(trace.nonce));
    for (name, given, derived) in [
        (name::FROM, given.from, &trace.from[..]),
        (name::TO, given.to, &trace.to[..]),
        (
            name::CONTRACT_ADDRESS,
            given.contract_address,
            created.as_ref().map_or(&[], |it| &it[..]),
        ),
    ] {
        if let Some(given) = given.filter(|given| given != derived) {
            extras::put_address(&mut receipt.extras, name, &given);
        }
    }
    for (log, indexes) in receipt.logs.iter_mut().zip(given.log_indexes) {
        logs.number(log, indexes.log);
        prefer(&mut log.extras, name::TRANSACTION_INDEX, indexes.transaction, trace.index);
    }
    trace.receipt = Some(receipt);
    trace
}
