//! Compiles an `evm.v2.Filter`.

use bytes::Bytes;
use prost::Message;

use super::{
    Field, IndexQuery, InvalidFilter, MAX_ENTRIES, Value,
    matcher::{Conditions, Matcher},
};
use crate::{
    archive::Projection,
    kinds::evm::{
        fields::fields,
        rows,
        v2::{self, HeaderFilter, TransactionStatusFilter},
    },
};

/// The protobuf field number of `Filter.logs`.
const LOGS_FIELD: u32 = 4;
/// The protobuf field number of `LogFilter.topics`.
const TOPICS_FIELD: u32 = 3;
/// Clients share the results of a filter only if its encoding is at most this long.
const SHARED_BYTES: usize = 64 << 10;

pub struct DnaFilter {
    /// The digest of the encoded filter, under which clients share its results. A long filter has
    /// none, because other clients are unlikely to send the same one.
    pub digest: Option<u128>,
    /// The columns that the filter is likely to read.
    pub projection: Projection,
    pub(super) header: HeaderFilter,
    pub(super) withdrawals: Matcher<u32>,
    pub(super) transactions: Matcher<Rule>,
    pub(super) logs: Matcher<Rule>,
}

/// What a transaction or log entry of a filter asks for, apart from addresses and topics.
#[derive(Default, PartialEq, Eq, Hash)]
pub(super) struct Rule {
    pub id: u32,
    /// Whether the transaction must have reverted or must have succeeded. `None` allows either.
    pub reverted: Option<bool>,
    pub only_creations: bool,
    /// For a strict entry, this is the exact number of topics that a log must have.
    pub topic_count: Option<u8>,
    /// This flag and the three below say what to send of the matching transaction, or of the
    /// transaction that emitted the matching log.
    pub transaction: bool,
    pub receipt: bool,
    pub logs: bool,
    pub trace: bool,
}

impl Rule {
    /// Returns the columns that hold the data which this rule sends with a match.
    fn joined(&self) -> Projection {
        rows::TRANSACTIONS.when(self.transaction || self.receipt)
            | rows::INPUTS.when(self.transaction)
            | rows::LOGS.when(self.logs)
            | Projection::PAYLOAD.when(self.trace)
    }
}

impl DnaFilter {
    /// Compiles an encoded filter. Its entries are subtracted from `entries_left`, which is how
    /// many more the request may have.
    pub fn compile(encoded: Bytes, entries_left: &mut usize) -> Result<Self, InvalidFilter> {
        // The entries are counted before decoding, because they take far more memory once decoded.
        let mut logs = 0..;
        for (number, _, entry) in
            fields(&encoded).map_while(Result::ok).filter(|(number, ..)| *number > 1)
        {
            *entries_left = entries_left
                .checked_sub(1)
                .ok_or_else(|| InvalidFilter::too_many("", MAX_ENTRIES))?;
            let topics =
                fields(entry).map_while(Result::ok).filter(|(number, ..)| *number == TOPICS_FIELD);
            if number == LOGS_FIELD
                && let Some(index) = logs.next()
                && topics.count() > Field::TOPICS.len()
            {
                return Err(InvalidFilter::new(
                    format!("logs[{index}].topics"),
                    "a log has at most 4",
                ));
            }
        }
        let digest = (encoded.len() <= SHARED_BYTES).then(|| super::digest(&encoded));
        let filter = v2::Filter::decode(encoded).map_err(|error| InvalidFilter::new("", error))?;
        let header =
            HeaderFilter::try_from(filter.header).map_err(|e| InvalidFilter::new("header", e))?;
        let mut compiled = Self {
            digest,
            projection: rows::HEADS,
            header,
            withdrawals: Default::default(),
            transactions: Default::default(),
            logs: Default::default(),
        };

        for entry in filter.withdrawals {
            let validator = entry
                .validator_index
                .map(|index| (Field::Validator, Value::new(&index.to_le_bytes())));
            let conditions = [validator, address(Field::WithdrawalAddress, entry.address)];
            compiled.withdrawals.add(conditions.into_iter().flatten().collect(), entry.id);
        }
        for (index, entry) in filter.transactions.into_iter().enumerate() {
            let (conditions, rule) =
                transaction(entry).map_err(|e| e.within(format!("transactions[{index}]")))?;
            compiled.projection = compiled.projection | rows::TRANSACTIONS | rule.joined();
            compiled.transactions.add(conditions, rule);
        }
        for (index, entry) in filter.logs.into_iter().enumerate() {
            let (conditions, rule) = log(entry).map_err(|e| e.within(format!("logs[{index}]")))?;
            compiled.projection = compiled.projection | rows::LOGS | rule.joined();
            compiled.logs.add(conditions, rule);
        }
        Ok(compiled)
    }

    /// Adds to an index query the blocks that this filter may select something from.
    pub fn add_to(&self, query: &mut IndexQuery) {
        if self.header == HeaderFilter::Always {
            query.allow_all();
        }
        self.withdrawals.add_to(query);
        self.transactions.add_to(query);
        self.logs.add_to(query);
    }
}

fn address(field: Field, address: Option<v2::Address>) -> Option<(Field, Value)> {
    address.map(|address| (field, Value::new(&address.fixed())))
}

fn reverted(status: Option<i32>) -> Result<Option<bool>, InvalidFilter> {
    match status.map(TransactionStatusFilter::try_from) {
        None | Some(Ok(TransactionStatusFilter::Succeeded)) => Ok(Some(false)),
        Some(Ok(TransactionStatusFilter::Reverted)) => Ok(Some(true)),
        Some(Ok(TransactionStatusFilter::Unspecified | TransactionStatusFilter::All)) => Ok(None),
        Some(Err(error)) => Err(InvalidFilter::new("transaction_status", error)),
    }
}

fn transaction(entry: v2::TransactionFilter) -> Result<(Conditions, Rule), InvalidFilter> {
    let conditions = [address(Field::Sender, entry.from), address(Field::Recipient, entry.to)];
    let rule = Rule {
        id: entry.id,
        reverted: reverted(entry.transaction_status)?,
        only_creations: entry.create(),
        topic_count: None,
        transaction: true,
        receipt: entry.include_receipt(),
        logs: entry.include_logs(),
        trace: entry.include_transaction_trace(),
    };
    Ok((conditions.into_iter().flatten().collect(), rule))
}

fn log(entry: v2::LogFilter) -> Result<(Conditions, Rule), InvalidFilter> {
    let topic =
        |(field, topic): (Field, &v2::Topic)| Some((field, Value::new(&topic.value?.fixed())));
    let topics = Field::TOPICS.into_iter().zip(&entry.topics).filter_map(topic);
    let rule = Rule {
        id: entry.id,
        reverted: reverted(entry.transaction_status)?,
        only_creations: false,
        topic_count: entry.strict().then_some(entry.topics.len() as u8),
        transaction: entry.include_transaction(),
        receipt: entry.include_receipt(),
        logs: entry.include_siblings(),
        trace: entry.include_transaction_trace(),
    };
    Ok((address(Field::LogAddress, entry.address).into_iter().chain(topics).collect(), rule))
}
