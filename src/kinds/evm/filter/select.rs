//! Runs a DNA filter over a block's rows, and copies the ones it selects into an `evm.v2.Block`.

use bytes::Bytes;
use prost::{
    Message,
    encoding::{uint32, uint64},
};

use super::{DnaFilter, RowsError, dna::Rule};
use crate::kinds::evm::{
    Rows,
    rows::{TransactionRow, put_field},
    traces,
    v2::HeaderFilter,
};

/// The most `filter_ids` in one block's result. Without a limit, a million overlapping entries
/// could each mark every row.
const MAX_MARKS: usize = 4_000_000;

/// Pairs of a row's index and the id of a filter entry that selected it.
type Marks = Vec<(u32, u32)>;

/// The rows that have been selected, with a list for each field of the resulting block.
#[derive(Default)]
struct Selection {
    withdrawals: Marks,
    transactions: Marks,
    receipts: Marks,
    logs: Marks,
    traces: Marks,
    /// The transactions whose logs are all wanted.
    logs_of: Marks,
}

impl Selection {
    /// Marks the data of a transaction that a matching rule asks for.
    fn join(&mut self, rule: &Rule, transaction: u32) {
        let joins = [
            (rule.transaction, &mut self.transactions),
            (rule.receipt, &mut self.receipts),
            (rule.logs, &mut self.logs_of),
            (rule.trace, &mut self.traces),
        ];
        for (wanted, marks) in joins {
            marks.extend(wanted.then_some((transaction, rule.id)));
        }
    }

    fn check_size(&self, rows: &Rows) -> Result<(), RowsError> {
        let marks = self.withdrawals.len() + self.transactions.len() + self.logs.len();
        if marks > MAX_MARKS { Err(RowsError::TooMuch(rows.id().clone())) } else { Ok(()) }
    }
}

impl DnaFilter {
    /// Returns the encoded block, which is empty if the filter selects nothing. `is_live` is set
    /// for the head and for a pending block.
    pub fn select(&self, rows: &Rows, is_live: bool) -> Result<Bytes, RowsError> {
        let mut selection = Selection::default();
        let withdrawals =
            if self.withdrawals.is_empty() { Vec::new() } else { rows.withdrawals()? };
        for (index, row) in (0..).zip(&withdrawals) {
            self.withdrawals.rules(row).for_each(|id| selection.withdrawals.push((index, *id)));
            selection.check_size(rows)?;
        }
        let mut transactions =
            if self.transactions.is_empty() { Vec::new() } else { rows.transactions()? };
        for (index, row) in (0..).zip(&transactions) {
            self.transactions.rules(row).for_each(|rule| {
                if rule.reverted.is_none_or(|r| r == row.reverted())
                    && (row.creates() || !rule.only_creations)
                {
                    selection.join(rule, index);
                }
            });
            selection.check_size(rows)?;
        }
        let logs = if self.logs.is_empty() && selection.logs_of.is_empty() {
            Vec::new()
        } else {
            rows.logs()?
        };
        for (index, row) in (0..).zip(&logs) {
            self.logs.rules(row).for_each(|rule| {
                if rule.reverted.is_none_or(|r| r == row.reverted())
                    && rule.topic_count.is_none_or(|n| n == row.topics)
                {
                    selection.logs.push((index, rule.id));
                    selection.join(rule, row.transaction);
                }
            });
            selection.check_size(rows)?;
        }
        for (transaction, ids) in grouped(std::mem::take(&mut selection.logs_of)) {
            let first = logs.partition_point(|log| log.transaction < transaction);
            let own = (first as u32..)
                .zip(&logs[first..])
                .take_while(|(_, log)| log.transaction == transaction);
            for (index, _) in own {
                selection.logs.extend(ids.iter().map(|id| (index, *id)));
                selection.check_size(rows)?;
            }
        }

        let has_data = [&selection.withdrawals, &selection.transactions, &selection.logs]
            .iter()
            .any(|m| !m.is_empty());
        let wants_header = match self.header {
            HeaderFilter::Always => true,
            HeaderFilter::OnData => has_data,
            HeaderFilter::Unspecified | HeaderFilter::OnDataOrOnNewBlock => has_data || is_live,
        };
        if !wants_header {
            return Ok(Bytes::new());
        }
        if transactions.is_empty() && selection.transactions.len() + selection.receipts.len() > 0 {
            transactions = rows.transactions()?;
        }

        let mut block = Vec::new();
        put_field(&mut block, 1, &[rows.header()?]);
        for (index, ids) in grouped(selection.withdrawals) {
            put_row(&mut block, 2, &ids, withdrawals[index as usize].encoded, &[]);
        }
        for (index, ids) in grouped(selection.transactions) {
            let row = rows.intact(transactions.get(index as usize))?;
            put_row(&mut block, 3, &ids, row.encoded, &missing_fields(rows, index, row)?);
        }
        for (index, ids) in grouped(selection.receipts) {
            put_row(
                &mut block,
                4,
                &ids,
                rows.intact(transactions.get(index as usize))?.receipt,
                &[],
            );
        }
        for (index, ids) in grouped(selection.logs) {
            put_row(&mut block, 5, &ids, logs[index as usize].encoded, &[]);
        }
        for (index, ids) in grouped(selection.traces) {
            let trace = traces::convert(index, rows.original(index)?)
                .map_err(|cause| rows.undecodable(cause))?;
            if let Some(trace) = trace {
                put_row(&mut block, 6, &ids, &trace.encode_to_vec(), &[]);
            }
        }
        Ok(block.into())
    }
}

/// Returns each marked row once, in block order, with the ids that marked it.
fn grouped(mut marks: Marks) -> Vec<(u32, Vec<u32>)> {
    marks.sort_unstable();
    marks.dedup();
    let group = |marks: &[(u32, u32)]| (marks[0].0, marks.iter().map(|(_, id)| *id).collect());
    marks.chunk_by(|a, b| a.0 == b.0).map(group).collect()
}

/// Appends a row to a block, with its `filter_ids` and any `more` fields. Concatenating protobuf
/// encodings merges them, so the row does not have to be decoded.
fn put_row(block: &mut Vec<u8>, number: u32, ids: &[u32], row: &[u8], more: &[u8]) {
    let mut filter_ids = Vec::new();
    uint32::encode_packed(1, ids, &mut filter_ids);
    put_field(block, number, &[&filter_ids, row, more]);
}

/// Encodes the fields of a transaction that its row leaves out: a large input, and the chain id.
fn missing_fields(rows: &Rows, index: u32, row: &TransactionRow) -> Result<Vec<u8>, RowsError> {
    let mut fields = Vec::new();
    if row.has_bulky_input() {
        put_field(&mut fields, 12, &[&rows.original(index)?.input]);
    }
    if let Some(chain_id) = rows.chain_id().filter(|_| row.needs_chain_id()) {
        uint64::encode(14, &chain_id, &mut fields);
    }
    Ok(fields)
}
