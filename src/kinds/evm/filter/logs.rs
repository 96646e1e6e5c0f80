//! Filters in the manner of `eth_getLogs`, and logs in its shape.

use prost::Message;
use serde_json::{Value as Json, json};

use super::{Field, IndexQuery, InvalidFilter, Value, matcher::Matcher, transform};
use crate::{
    kinds::evm::{Rows, RowsError, v2},
    text::excerpt,
};

/// More would not fit in a URL.
const MAX_VALUES: usize = 800;
const NAMES: [(&str, Field); 5] = [
    ("address", Field::LogAddress),
    ("topic0", Field::Topic0),
    ("topic1", Field::Topic1),
    ("topic2", Field::Topic2),
    ("topic3", Field::Topic3),
];

pub struct LogQuery {
    matcher: Matcher<()>,
    digest: u128,
}

impl LogQuery {
    /// The names of the URL parameters that make up a query.
    pub fn parameters() -> [&'static str; NAMES.len()] {
        NAMES.map(|(name, _)| name)
    }

    /// Takes a URL's parameters. Repeats, and values separated by commas, are ORed.
    pub fn parse<S: AsRef<str>>(
        params: impl IntoIterator<Item = (S, S)>,
    ) -> Result<Self, InvalidFilter> {
        let mut conditions = Vec::new();
        for (name, values) in params {
            let name = name.as_ref();
            let Some((_, field)) = NAMES.into_iter().find(|(known, _)| *known == name) else {
                // Such as Etherscan's `topic0_1_opr`, which would otherwise be ignored without a word.
                if ["addr", "topic"]
                    .iter()
                    .any(|start| name.to_ascii_lowercase().starts_with(start))
                {
                    return Err(InvalidFilter::new(
                        excerpt(name),
                        "the filters are address and topic0 to topic3",
                    ));
                }
                continue;
            };
            for text in values.as_ref().split(',') {
                conditions.push((
                    field,
                    value(field, text).map_err(|cause| InvalidFilter::new(name, cause))?,
                ));
                if conditions.len() > MAX_VALUES {
                    return Err(InvalidFilter::too_many(name, MAX_VALUES));
                }
            }
        }
        conditions.sort_unstable();
        conditions.dedup();
        let digest = super::digest(format!("{conditions:?}").as_bytes());
        let mut matcher = Matcher::default();
        matcher.add(conditions, ());
        Ok(Self { matcher, digest })
    }

    /// The same for filters that differ only in order or spelling.
    pub fn digest(&self) -> u128 {
        self.digest
    }

    pub fn index_query(&self) -> IndexQuery {
        let mut index_query = IndexQuery::default();
        self.matcher.add_to(&mut index_query);
        index_query
    }

    pub fn select(&self, rows: &Rows) -> Result<MatchedLogs, RowsError> {
        let matching = rows.logs()?.into_iter().filter(|row| self.matcher.matches(row));
        let logs = matching
            .map(|row| rows.intact(v2::Log::decode(row.encoded).ok()))
            .collect::<Result<Vec<_>, _>>()?;
        let header = if logs.is_empty() {
            Some(Default::default())
        } else {
            v2::BlockHeader::decode(rows.header()?).ok()
        };
        Ok(MatchedLogs { header: rows.intact(header)?, logs })
    }
}

fn value(field: Field, text: &str) -> Result<Value, String> {
    let digits = text.strip_prefix("0X").unwrap_or(text);
    let expected = if field == Field::LogAddress { 20 } else { 32 };
    let bytes = const_hex::decode(digits).ok().filter(|bytes| bytes.len() == expected);
    let parsed = bytes.and_then(|bytes| transform::value(field, &bytes));
    parsed.ok_or_else(|| format!("{} is not {expected} bytes of hex", excerpt(text)))
}

/// The logs of one block that a query matched.
#[derive(Default)]
pub struct MatchedLogs {
    header: v2::BlockHeader,
    logs: Vec<v2::Log>,
}

impl MatchedLogs {
    /// About the size of their JSON. It places chunk boundaries, so it must never change.
    pub fn weight(&self) -> u64 {
        self.logs.iter().map(|log| (384 + 69 * log.topics.len() + 2 * log.data.len()) as u64).sum()
    }

    pub fn to_json(&self) -> impl Iterator<Item = Json> {
        let word = |word: Option<v2::B256>| {
            const_hex::encode_prefixed(word.unwrap_or_default().to_bytes())
        };
        self.logs.iter().map(move |log| {
            json!({
                "address": const_hex::encode_prefixed(log.address.unwrap_or_default().to_bytes()),
                "topics": log.topics.iter().map(|topic| word(Some(*topic))).collect::<Vec<_>>(),
                "data": const_hex::encode_prefixed(&log.data),
                "blockNumber": format!("{:#x}", self.header.block_number),
                "blockHash": word(self.header.block_hash),
                "blockTimestamp": format!("{:#x}", self.header.timestamp.unwrap_or_default().seconds),
                "transactionHash": word(log.transaction_hash),
                "transactionIndex": format!("{:#x}", log.transaction_index),
                "logIndex": format!("{:#x}", log.log_index),
                "removed": false,
            })
        })
    }
}
