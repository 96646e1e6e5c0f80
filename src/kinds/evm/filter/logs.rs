//! Filters logs by address and topics as `eth_getLogs` does, and writes them in its JSON format.

use alloy_primitives::{Address, B256};
use prost::Message;
use serde_json::{Value as Json, json};

use super::{
    Field, IndexQuery, InvalidFilter, Value,
    matcher::{Conditions, Matcher},
    transform,
};
use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{
        Chain,
        kind::{Filter, RecordFilter, Records, RowsError},
    },
    kinds::evm::{
        Rows,
        rows::{self, LogRow},
        v2,
    },
    text::excerpt,
};

/// The most values in one query. More would not fit in a URL.
const MAX_VALUES: usize = 800;
/// The field that each of [`LogQuery::PARAMETERS`] constrains.
const FIELDS: [Field; 5] =
    [Field::LogAddress, Field::Topic0, Field::Topic1, Field::Topic2, Field::Topic3];

pub struct LogQuery {
    matcher: Matcher<()>,
    /// A log with fewer topics than this does not match.
    min_topics: u8,
    digest: u128,
}

impl LogQuery {
    /// The names of the URL parameters that make up a query.
    pub const PARAMETERS: [&str; 5] = ["address", "topic0", "topic1", "topic2", "topic3"];

    /// Compiles a query from a URL's parameters. Repeated parameters, and values that are separated
    /// by commas, are alternatives.
    pub fn parse<S: AsRef<str>>(
        params: impl IntoIterator<Item = (S, S)>,
    ) -> Result<Self, InvalidFilter> {
        let mut conditions = Vec::new();
        for (name, values) in params {
            let name = name.as_ref();
            let Some((_, field)) =
                Self::PARAMETERS.into_iter().zip(FIELDS).find(|(known, _)| *known == name)
            else {
                // A name that only looks like a filter, such as Etherscan's `topic0_1_opr`, is
                // refused so that it is not silently ignored.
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
        Ok(Self { digest, ..Self::of(conditions, 0) })
    }

    /// Compiles the filter of `eth_getLogs`. An empty list matches anything, but as in geth a log
    /// needs a topic in each position that the filter has. Only a query from a URL has a digest.
    pub fn with_lists(addresses: &[Address], topics: &[Vec<B256>]) -> Self {
        let addresses = addresses.iter().map(|it| (Field::LogAddress, &it[..]));
        let positions = Field::TOPICS.into_iter().zip(topics);
        let all = addresses
            .chain(positions.flat_map(|(field, all)| all.iter().map(move |it| (field, &it[..]))));
        let conditions =
            all.filter_map(|(field, bytes)| Some((field, transform::value(field, bytes)?)));
        Self::of(conditions.collect(), topics.len() as u8)
    }

    fn of(conditions: Conditions, min_topics: u8) -> Self {
        let mut matcher = Matcher::default();
        matcher.add(conditions, ());
        Self { matcher, min_topics, digest: 0 }
    }

    pub(in crate::kinds::evm) fn matching_rows<'a>(
        &self,
        rows: &'a Rows,
    ) -> Result<Vec<LogRow<'a>>, RowsError> {
        let mut all = rows.logs()?;
        all.retain(|row| row.topics >= self.min_topics && self.matcher.matches(row));
        Ok(all)
    }

    /// Returns the logs of one block that match the query.
    pub fn matching_logs(&self, rows: &Rows) -> Result<MatchedLogs, RowsError> {
        let matching = self.matching_rows(rows)?.into_iter();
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

impl Filter for LogQuery {
    fn projection(&self) -> Projection {
        rows::HEADS | rows::LOGS
    }

    fn index_query(&self) -> IndexQuery {
        let mut query = IndexQuery::default();
        self.matcher.add_to(&mut query);
        query
    }
}

impl RecordFilter for LogQuery {
    fn digest(&self) -> u128 {
        self.digest
    }

    fn select(&self, chain: &Chain, id: &BlockRef) -> Result<Box<dyn Records>, RowsError> {
        Ok(Box::new(self.matching_logs(&Rows::stored(chain, id)?)?))
    }

    fn block_fields(&self, id: &BlockRef) -> Vec<(&'static str, serde_json::Value)> {
        let digits = id.hash.as_str().trim_start_matches("0x").to_ascii_lowercase();
        vec![
            ("blockNumber", format!("{:#x}", id.number).into()),
            ("blockHash", format!("0x{digits}").into()),
        ]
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
pub struct MatchedLogs {
    header: v2::BlockHeader,
    logs: Vec<v2::Log>,
}

impl Records for MatchedLogs {
    fn weight(&self) -> u64 {
        self.logs.iter().map(|log| (384 + 69 * log.topics.len() + 2 * log.data.len()) as u64).sum()
    }

    fn to_json(&self) -> Box<dyn Iterator<Item = Json> + '_> {
        let word = |word: Option<v2::B256>| {
            const_hex::encode_prefixed(word.unwrap_or_default().to_bytes())
        };
        Box::new(self.logs.iter().map(move |log| {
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
        }))
    }
}
