//! The filter object of `eth_getLogs`, `eth_newFilter` and `logs` subscriptions.

use alloy_primitives::{Address, B256};
use serde_json::Value;

use super::params::{self, BlockId, field};
use crate::kinds::evm::filter::LogQuery;

/// The most addresses and topics in one filter.
const MAX_VALUES: usize = 20_000;
const MAX_POSITIONS: usize = 4;

pub struct LogFilter {
    pub blocks: Blocks,
    pub query: LogQuery,
    /// How many addresses and topics it names.
    pub values: usize,
}

#[derive(Clone, Copy)]
pub enum Blocks {
    Range { from: BlockId, to: BlockId },
    One(BlockId),
}

impl Blocks {
    /// Reads `fromBlock` and `toBlock`, each of which is `latest` by default.
    pub fn ends(given: &Value) -> Result<[BlockId; 2], String> {
        let end = |name| field(given, name, params::number).map(|it| it.unwrap_or(BlockId::Latest));
        Ok([end("fromBlock")?, end("toBlock")?])
    }

    /// Whether a new block's logs are wanted. Only numbers limit that, as in geth.
    pub fn admits(self, number: u64) -> bool {
        let Self::Range { from, to } = self else { return true };
        !matches!(from, BlockId::Number(from) if number < from)
            && !matches!(to, BlockId::Number(to) if number > to)
    }
}

impl LogFilter {
    pub fn parse(given: &Value) -> Result<Self, String> {
        let [from, to] = Blocks::ends(given)?;
        let blocks = match field(given, "blockHash", params::block_hash)? {
            None => Blocks::Range { from, to },
            Some(id) if given["fromBlock"].is_null() && given["toBlock"].is_null() => {
                Blocks::One(id)
            }
            Some(_) => {
                return Err(
                    "cannot specify both BlockHash and FromBlock/ToBlock, choose one or the other"
                        .to_owned(),
                );
            }
        };
        let addresses = field(given, "address", params::one_or_more)?.unwrap_or_default();
        let addresses = Vec::from_iter(addresses.into_iter().map(Address));
        let topics = field(given, "topics", topics)?.unwrap_or_default();
        let values = addresses.len() + topics.iter().map(Vec::len).sum::<usize>();
        if values > MAX_VALUES {
            return Err(format!("a filter has at most {MAX_VALUES} addresses and topics"));
        }
        let any = |it: Vec<Option<B256>>| it.into_iter().collect::<Option<_>>().unwrap_or_default();
        let topics = Vec::from_iter(topics.into_iter().map(any));
        Ok(Self { blocks, query: LogQuery::with_lists(&addresses, &topics), values })
    }
}

/// Reads the alternatives for each position. A `null` among them matches anything.
fn topics(given: &Value) -> Result<Vec<Vec<Option<B256>>>, String> {
    let positions = given.as_array().ok_or("expected a list")?;
    if positions.len() > MAX_POSITIONS {
        return Err("exceed max topics".to_owned());
    }
    let topic = |it: &Value| (!it.is_null()).then(|| params::hash(it)).transpose();
    let alternatives = |it: &Value| match it {
        Value::Null => Ok(Vec::new()),
        Value::Array(all) => all.iter().map(topic).collect(),
        one => Ok(vec![topic(one)?]),
    };
    positions.iter().map(alternatives).collect()
}
