//! The three filter languages: DNA filters, Firehose transforms and log queries. All of them
//! compile to the same [`matcher`].

mod dna;
mod logs;
mod matcher;
mod request;
mod select;
mod transform;

pub use self::{
    dna::DnaFilter,
    logs::LogQuery,
    matcher::{Field, Value},
    request::DnaRequest,
    transform::Transforms,
};
use super::rows::{LogRow, Rows, TransactionRow, WithdrawalRow};
use crate::chain::kind::{IndexQuery, InvalidFilter, MAX_ENTRIES, RowsError, digest};

/// Returns the hashes of a block's values for each indexed [`Field`], in the order of the fields'
/// numbers.
pub(super) fn index_keys(rows: &Rows) -> Result<Vec<Vec<u64>>, RowsError> {
    fn hashes(rows: &[impl Row], field: Field) -> Vec<u64> {
        rows.iter().filter_map(|row| Some(row.value(field)?.hash(field))).collect()
    }
    let logs = rows.logs()?;
    let transactions = rows.transactions()?;
    let withdrawals = rows.withdrawals()?;
    let mut keys = vec![Vec::new(); Field::INDEXED];
    for field in [Field::LogAddress].into_iter().chain(Field::TOPICS) {
        keys[field as usize] = hashes(&logs, field);
    }
    for field in [Field::Sender, Field::Recipient] {
        keys[field as usize] = hashes(&transactions, field);
    }
    for field in [Field::WithdrawalAddress, Field::Validator] {
        keys[field as usize] = hashes(&withdrawals, field);
    }
    keys[Field::Callee as usize] = rows.callees()?.collect();
    Ok(keys)
}

/// Something that a matcher can test, such as a log, a transaction or a call.
pub(super) trait Row {
    fn value(&self, field: Field) -> Option<Value>;
}

impl Row for LogRow<'_> {
    #[inline]
    fn value(&self, field: Field) -> Option<Value> {
        match Field::TOPICS.iter().position(|topic| *topic == field) {
            Some(position) => self.topic(position as u8).map(Value::new),
            None => self.address().map(Value::new),
        }
    }
}

impl Row for TransactionRow<'_> {
    fn value(&self, field: Field) -> Option<Value> {
        if field == Field::Sender { self.sender() } else { self.recipient() }.map(Value::new)
    }
}

impl Row for WithdrawalRow<'_> {
    fn value(&self, field: Field) -> Option<Value> {
        match field {
            Field::Validator => Some(Value::new(&self.validator.to_le_bytes())),
            _ => self.address().map(Value::new),
        }
    }
}
