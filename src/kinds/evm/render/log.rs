//! Writes logs. Those that a filter selects come straight from the rows, with no payload decoded.

use prost::Message;

use super::{logs, object::object};
use crate::{
    chain::kind::RowsError,
    kinds::evm::{
        Rows,
        extras::name,
        filter::{Field, LogQuery},
        limbs::unfix,
        pb, v2,
    },
};

/// Whether a reorg has taken a log back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Removed {
    No,
    Yes,
}

pub(super) struct Log<'a, T> {
    pub address: &'a [u8],
    pub topics: &'a [T],
    pub data: &'a [u8],
    pub block_hash: &'a [u8],
    pub block_number: u64,
    pub seconds: u64,
    pub transaction_hash: &'a [u8],
    pub transaction_index: u64,
    pub index: u64,
    pub extras: &'a [pb::Extra],
}

impl<T: AsRef<[u8]>> Log<'_, T> {
    pub fn write(&self, out: &mut Vec<u8>, removed: Removed) {
        object(out, self.extras, |fields| {
            fields.data("address", self.address);
            fields.each_data("topics", self.topics);
            fields.data("data", self.data);
            fields.number("blockNumber", self.block_number);
            fields.data("transactionHash", self.transaction_hash);
            fields.number(name::TRANSACTION_INDEX, self.transaction_index);
            fields.data("blockHash", self.block_hash);
            fields.number("blockTimestamp", self.seconds);
            fields.number(name::LOG_INDEX, self.index);
            fields.raw("removed", if removed == Removed::Yes { "true" } else { "false" });
        });
    }
}

/// Appends each of a block's logs that a query matches, and then `separator`. Returns how many there
/// are. It blocks the thread.
pub fn matching_logs(
    out: &mut Vec<u8>,
    rows: &Rows,
    query: &LogQuery,
    removed: Removed,
    separator: u8,
) -> Result<usize, RowsError> {
    let matching = query.matching_rows(rows)?;
    if matching.is_empty() {
        return Ok(0);
    }
    let header = rows.intact(v2::BlockHeader::decode(rows.header()?).ok())?;
    let block_hash = header.block_hash.unwrap_or_default().to_bytes();
    for row in &matching {
        let rest = rows.intact(row.rest())?;
        let mut topics = [[0; 32]; Field::TOPICS.len()];
        for (topic, position) in topics.iter_mut().zip(0..row.topics) {
            *topic = rows.intact(row.topic(position).and_then(unfix))?;
        }
        let extras = match row.has_extras() {
            true => {
                &rows
                    .intact(logs(rows.original(row.transaction)?).get(rest.position as usize))?
                    .extras[..]
            }
            false => &[],
        };
        let log = Log {
            address: &rows.intact(row.address().and_then(unfix::<20>))?,
            topics: rows.intact(topics.get(..row.topics.into()))?,
            data: rest.data,
            block_hash: &block_hash,
            block_number: header.block_number,
            seconds: header.timestamp.unwrap_or_default().seconds as u64,
            transaction_hash: &rest.transaction_hash,
            transaction_index: rest.transaction_index,
            index: rest.log_index,
            extras,
        };
        log.write(out, removed);
        out.push(separator);
    }
    Ok(matching.len())
}
