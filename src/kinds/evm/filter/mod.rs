//! The three filter languages, each compiled to the one [`matcher`].

mod dna;
mod logs;
mod matcher;
mod select;
mod transform;

pub use self::{
    dna::DnaFilter,
    logs::{LogQuery, MatchedLogs},
    matcher::{Field, IndexQuery, Value},
    transform::Transform,
};
use super::rows::{LogRow, TransactionRow, WithdrawalRow};

/// The most entries, or listed values, in the filters of one request.
pub const MAX_ENTRIES: usize = 1_000_000;

/// A filter that cannot be used. It names the field, as a path from the filter's top.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct InvalidFilter {
    pub field: String,
    cause: String,
}

impl InvalidFilter {
    pub fn new(field: impl Into<String>, cause: impl ToString) -> Self {
        Self { field: field.into(), cause: cause.to_string() }
    }

    /// The same fault, seen from the message that holds the filter.
    pub fn within(self, outer: impl std::fmt::Display) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{outer}{dot}{}", self.field), ..self }
    }

    fn too_many(field: &str, limit: usize) -> Self {
        Self::new(field, format!("the request goes past the limit of {limit} entries"))
    }
}

/// It keys caches that clients share, so nobody may be able to make two filters collide.
fn digest(filter: &[u8]) -> u128 {
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, filter);
    hash.as_ref().iter().take(16).fold(0, |sum, byte| sum << 8 | u128::from(*byte))
}

/// Something that has values in some [`Field`]s.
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
