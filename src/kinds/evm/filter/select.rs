//! Runs a DNA filter over a block's rows, and copies the ones it selects into an `evm.v2.Block`.

use bytes::Bytes;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, uint32, uint64},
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

/// About how large a log or a receipt is.
const ROW_BYTES: usize = 448;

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
        for marks in sorted(&mut std::mem::take(&mut selection.logs_of)) {
            let transaction = marks[0].0;
            let first = logs.partition_point(|log| log.transaction < transaction);
            let own = (first as u32..)
                .zip(&logs[first..])
                .take_while(|(_, log)| log.transaction == transaction);
            for (index, _) in own {
                selection.logs.extend(marks.iter().map(|(_, id)| (index, *id)));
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

        // A buffer that has to grow is copied, which would cost as much as all the rest.
        let all_marks = [
            &mut selection.withdrawals,
            &mut selection.transactions,
            &mut selection.receipts,
            &mut selection.logs,
        ];
        let count: usize = all_marks.map(|marks| sorted(marks).count()).iter().sum();
        let wanted: Vec<_> = sorted(&mut selection.transactions)
            .map(|own| Ok((own, rows.intact(transactions.get(own[0].0 as usize))?)))
            .collect::<Result<_, RowsError>>()?;
        let has_bulky = wanted.iter().any(|(_, row)| row.has_bulky_input());
        let inputs = if has_bulky { rows.bulky_inputs()? } else { Vec::new() };
        let mut bytes = ROW_BYTES * (count + 2);
        let mut completed = Vec::with_capacity(wanted.len());
        for (own, row) in wanted {
            let input = match inputs.binary_search_by_key(&own[0].0, |input| input.0) {
                _ if !row.has_bulky_input() => &[][..],
                Ok(place) => inputs[place].1,
                Err(_) => &rows.original(own[0].0)?.input,
            };
            bytes += row.encoded.len() + input.len();
            completed.push((own, row, input));
        }

        let mut block =
            Writer { out: Vec::with_capacity(bytes), ids: Vec::new(), prefix: Vec::new() };
        put_field(&mut block.out, 1, &[rows.header()?]);
        for own in sorted(&mut selection.withdrawals) {
            block.put(2, own, withdrawals[own[0].0 as usize].encoded);
        }
        let chain_id = rows.chain_id();
        for (own, row, input) in completed {
            block.put_transaction(own, row, input, chain_id);
        }
        for own in sorted(&mut selection.receipts) {
            block.put(4, own, rows.intact(transactions.get(own[0].0 as usize))?.receipt);
        }
        for own in sorted(&mut selection.logs) {
            block.put(5, own, logs[own[0].0 as usize].encoded);
        }
        for own in sorted(&mut selection.traces) {
            let trace = traces::convert(own[0].0, rows.original(own[0].0)?)
                .map_err(|cause| rows.undecodable(cause))?;
            if let Some(trace) = trace {
                block.put(6, own, &trace.encode_to_vec());
            }
        }
        Ok(block.out.into())
    }
}

/// Returns the marks of each row together, in block order.
fn sorted(marks: &mut Marks) -> impl Iterator<Item = &[(u32, u32)]> {
    marks.sort_unstable();
    marks.dedup();
    marks.chunk_by(|a, b| a.0 == b.0)
}

/// Appends rows to a block. Concatenating protobuf encodings merges them, so a row gets its
/// `filter_ids` and other fields without being decoded.
struct Writer {
    out: Vec<u8>,
    /// These two are only kept so that each row need not allocate them.
    ids: Vec<u32>,
    prefix: Vec<u8>,
}

impl Writer {
    fn start(&mut self, marks: &[(u32, u32)]) {
        self.ids.clear();
        self.ids.extend(marks.iter().map(|(_, id)| id));
        self.prefix.clear();
        uint32::encode_packed(1, &self.ids, &mut self.prefix);
    }

    fn put(&mut self, number: u32, marks: &[(u32, u32)], row: &[u8]) {
        self.start(marks);
        put_field(&mut self.out, number, &[&self.prefix, row]);
    }

    /// Adds what a transaction's row leaves out, which is the chain id and a large input.
    fn put_transaction(
        &mut self,
        marks: &[(u32, u32)],
        row: &TransactionRow,
        input: &[u8],
        chain_id: Option<u64>,
    ) {
        self.start(marks);
        let ids_len = self.prefix.len();
        if let Some(chain_id) = chain_id.filter(|_| row.needs_chain_id()) {
            uint64::encode(14, &chain_id, &mut self.prefix);
        }
        if !input.is_empty() {
            encode_key(12, WireType::LengthDelimited, &mut self.prefix);
            encode_varint(input.len() as u64, &mut self.prefix);
        }
        let (ids, more) = self.prefix.split_at(ids_len);
        put_field(&mut self.out, 3, &[ids, row.encoded, more, input]);
    }
}
