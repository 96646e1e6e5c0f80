//! Firehose's Ethereum transforms. They copy a payload's fields without re-encoding them, so fields
//! that a newer node adds to a block or a transaction are kept.

use bytes::Bytes;
use prost::{DecodeError, Message};

use super::{
    Field, IndexQuery, InvalidFilter, MAX_ENTRIES, Row, Value,
    matcher::{Conditions, Matcher},
};
use crate::{
    archive::Projection,
    block::BlockRef,
    chain::{
        Chain,
        kind::{Filter, RowsError, Transform},
    },
    kinds::evm::{
        Rows,
        fields::{TRANSACTIONS_FIELD, fields},
        limbs::{self, Malformed},
        pb, rows,
    },
    store::kv::StoredBlock,
    text::excerpt,
};

#[allow(missing_docs, clippy::all)]
mod wire {
    tonic::include_proto!("sf.ethereum.transform.v1");
}

/// `HeaderOnly` keeps the fields of a block up to this number.
const LAST_HEADER_FIELD: u32 = 5;

/// All the transforms of one request. A transaction is kept if any of their filters matches it.
#[derive(Default)]
pub struct Transforms {
    header_only: bool,
    filters_transactions: bool,
    /// Whether blocks with no match are sent too, as `send_all_block_headers` asks.
    sends_all: bool,
    logs: Matcher<()>,
    calls: Matcher<()>,
    /// How many filters and values have been listed so far, to enforce [`MAX_ENTRIES`].
    values: usize,
}

impl Transforms {
    pub fn add(&mut self, transform: &prost_types::Any) -> Result<(), InvalidFilter> {
        let name = transform.type_url.rsplit('/').next().unwrap_or_default();
        let encoded = &transform.value[..];
        // The values are counted before decoding, because each can be as short as two bytes and
        // takes far more memory once decoded.
        let listed =
            fields(encoded).map_while(Result::ok).map(|(_, _, filter)| 1 + fields(filter).count());
        self.values += listed.sum::<usize>();
        if self.values > MAX_ENTRIES {
            return Err(InvalidFilter::too_many("value", MAX_ENTRIES));
        }
        let filter = match name.strip_prefix("sf.ethereum.transform.v1.") {
            Some("HeaderOnly") => {
                return wire::HeaderOnly::decode(encoded)
                    .map(|_| self.header_only = true)
                    .map_err(bad_value);
            }
            Some("CombinedFilter") => wire::CombinedFilter::decode(encoded),
            Some("MultiLogFilter") => wire::MultiLogFilter::decode(encoded).map(|multi| {
                wire::CombinedFilter { log_filters: multi.log_filters, ..Default::default() }
            }),
            Some("MultiCallToFilter") => wire::MultiCallToFilter::decode(encoded).map(|multi| {
                wire::CombinedFilter { call_filters: multi.call_filters, ..Default::default() }
            }),
            _ => {
                return Err(InvalidFilter::new(
                    "type_url",
                    format!("{} is not a known transform", excerpt(name)),
                ));
            }
        };
        self.add_filter(filter.map_err(bad_value)?)
    }

    fn add_filter(&mut self, filter: wire::CombinedFilter) -> Result<(), InvalidFilter> {
        if filter.log_filters.is_empty()
            && filter.call_filters.is_empty()
            && !filter.send_all_block_headers
        {
            return Err(InvalidFilter::new(
                "value",
                "it needs a log filter, a call filter or send_all_block_headers",
            ));
        }
        self.filters_transactions = true;
        self.sends_all |= filter.send_all_block_headers;
        for (index, entry) in filter.log_filters.iter().enumerate() {
            let lists = [
                ("addresses", Field::LogAddress, &entry.addresses),
                ("event_signatures", Field::Topic0, &entry.event_signatures),
            ];
            self.logs
                .add(conditions(lists).map_err(|e| e.within(format!("log_filters[{index}]")))?, ());
        }
        for (index, entry) in filter.call_filters.iter().enumerate() {
            let lists = [
                ("addresses", Field::Callee, &entry.addresses),
                ("signatures", Field::Selector, &entry.signatures),
            ];
            self.calls.add(
                conditions(lists).map_err(|e| e.within(format!("call_filters[{index}]")))?,
                (),
            );
        }
        Ok(())
    }

    /// Returns the transformed payload, and whether any transaction matched.
    pub fn rewrite(&self, block: &BlockRef, payload: Bytes) -> Result<(Bytes, bool), RowsError> {
        let mut kept = Vec::new();
        let mut matched = false;
        let mut copy = || {
            for field in fields(&payload) {
                let (number, whole, content) = field?;
                let is_dropped = number == TRANSACTIONS_FIELD
                    && self.filters_transactions
                    && !self.keeps(payload.slice_ref(content))?;
                matched |= number == TRANSACTIONS_FIELD && !is_dropped;
                if !is_dropped && (number <= LAST_HEADER_FIELD || !self.header_only) {
                    kept.extend_from_slice(whole);
                }
            }
            Ok(())
        };
        copy().map_err(|error: DecodeError| RowsError::Undecodable {
            block: block.clone(),
            cause: Malformed::from(error).0,
        })?;
        Ok((kept.into(), matched))
    }

    fn keeps(&self, transaction: Bytes) -> Result<bool, DecodeError> {
        let transaction = pb::TransactionTrace::decode(transaction)?;
        if transaction
            .receipt
            .iter()
            .flat_map(|receipt| &receipt.logs)
            .any(|log| self.logs.matches(log))
        {
            return Ok(true);
        }
        for call in transaction.calls.into_iter().filter(|_| !self.calls.is_empty()) {
            if self.calls.matches(&pb::CallTarget::decode(call)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Filter for Transforms {
    fn projection(&self) -> Projection {
        Projection::PAYLOAD | rows::HEADS
    }

    fn index_query(&self) -> IndexQuery {
        let mut query = IndexQuery::default();
        if !self.skips_blocks() {
            query.allow_all();
        }
        self.logs.add_to(&mut query);
        self.calls.add_to(&mut query);
        query
    }
}

impl Transform for Transforms {
    fn skips_blocks(&self) -> bool {
        self.filters_transactions && !self.sends_all
    }

    fn apply(&self, chain: &Chain, block: &StoredBlock) -> Result<(Bytes, bool), RowsError> {
        // A transform decodes only part of a payload. Opening the rows fails if any of it does not
        // decode.
        Rows::shared(chain, block)?;
        self.rewrite(&block.header.id, chain.payload(block)?)
    }
}

impl Row for pb::Log {
    fn value(&self, field: Field) -> Option<Value> {
        value(field, if field == Field::Topic0 { self.topics.first()? } else { &self.address })
    }
}

impl Row for pb::CallTarget {
    fn value(&self, field: Field) -> Option<Value> {
        value(field, if field == Field::Selector { self.input.get(..4)? } else { &self.address })
    }
}

/// Converts an address, a topic or a selector to the form that it has in a row.
pub(super) fn value(field: Field, bytes: &[u8]) -> Option<Value> {
    Some(match field {
        Field::Selector => Value::new(bytes),
        _ if Field::TOPICS.contains(&field) => Value::new(&limbs::word(bytes).ok()?.fixed()),
        _ => Value::new(&limbs::address(bytes).ok()?.fixed()),
    })
}

fn conditions(lists: [(&str, Field, &Vec<Bytes>); 2]) -> Result<Conditions, InvalidFilter> {
    let mut conditions = Conditions::new();
    for (name, field, list) in lists {
        let length = match field {
            Field::Selector => 4,
            Field::Topic0 => 32,
            _ => 20,
        };
        for (index, bytes) in list.iter().enumerate() {
            let refuse = || {
                InvalidFilter::new(
                    format!("{name}[{index}]"),
                    format!("it has {} bytes, not {length}", bytes.len()),
                )
            };
            let exact = Some(bytes).filter(|bytes| bytes.len() == length);
            conditions
                .push((field, exact.and_then(|bytes| value(field, bytes)).ok_or_else(refuse)?));
        }
    }
    Some(conditions)
        .filter(|all| !all.is_empty())
        .ok_or_else(|| InvalidFilter::new("", "both of its lists are empty"))
}

fn bad_value(error: DecodeError) -> InvalidFilter {
    InvalidFilter::new("value", error)
}
