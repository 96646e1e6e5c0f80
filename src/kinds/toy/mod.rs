//! A kind of chain that exists only in tests, and is the smallest example of one.
//!
//! A payload is lower-case words with spaces between them. Each word length has a column and a field
//! of the index, so the toy has more of both than EVM chains have. A filter is one word.

mod tests;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    archive::{Column, Projection},
    block::{BlockRef, Header},
    chain::{
        Chain, Pending,
        kind::{
            ChainKind, DnaFilters, Filter, IndexQuery, InvalidFilter, RecordFilter, RecordStream,
            Records, RowColumn, RowsError, digest,
        },
    },
    store::kv::StoredBlock,
};

const PAYLOAD_TYPE: &str = "blocklog.test.Words";
/// The last column holds the longer words too.
const COLUMNS: u8 = 12;

/// The numbers of the blocks whose rows a filter has read, which shows what the index ruled out.
static BLOCKS_READ: Mutex<Vec<u64>> = Mutex::new(Vec::new());

pub struct Toy;

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| *byte == b' ').filter(|word| !word.is_empty())
}

fn column_of(word: &[u8]) -> u8 {
    word.len().min(COLUMNS.into()) as u8 - 1
}

/// Returns a block's rows in one column. The first column is never empty, so without it the block has
/// no rows at all, as when it was stored before its kind existed. They are derived on the spot then.
fn rows(chain: &Chain, id: &BlockRef, column: u8) -> Result<Vec<u8>, RowsError> {
    if let Some(rows) = chain.stored_rows(id, column)? {
        return Ok(rows);
    }
    if chain.stored_rows(id, 0)?.is_some() {
        return Ok(Vec::new());
    }
    let block = chain.snapshot()?.block(id)?.ok_or_else(|| chain.lacks_payload(id))?;
    Ok(Toy.derive_rows(chain.payload(&block)?).swap_remove(column.into()))
}

impl ChainKind for Toy {
    fn payload_type(&self) -> &'static str {
        PAYLOAD_TYPE
    }

    fn columns(&self) -> &'static [RowColumn] {
        &[RowColumn::KeptForOrphans; COLUMNS as usize]
    }

    fn derive_rows(&self, payload: Bytes) -> Vec<Vec<u8>> {
        let mut columns = vec![Vec::new(); COLUMNS.into()];
        columns[0].push(b' ');
        for word in words(&payload) {
            columns[usize::from(column_of(word))].extend([word, b" "].concat());
        }
        columns
    }

    fn index_fields(&self) -> u8 {
        COLUMNS
    }

    fn index_keys(&self, chain: &Chain, id: &BlockRef) -> Result<Vec<Vec<u64>>, RowsError> {
        let hashes = |column| Ok(words(&rows(chain, id, column)?).map(xxh3_64).collect());
        (0..COLUMNS).map(hashes).collect()
    }

    fn compile_dna(
        &self,
        field: &str,
        filters: &[Bytes],
    ) -> Result<Box<dyn DnaFilters>, InvalidFilter> {
        match filters {
            [word] => Ok(Box::new(Word::new(field, word)?)),
            _ => Err(InvalidFilter::too_many(field, 1)),
        }
    }

    fn record_stream(&self) -> Option<RecordStream> {
        Some(RecordStream {
            name: "words",
            parameters: &["word"],
            compile: |query| {
                let mut pairs = url::form_urlencoded::parse(query.as_bytes());
                let (_, word) = pairs.find(|(name, _)| name == "word").unwrap_or_default();
                Ok(Box::new(Word::new("word", word.as_bytes())?))
            },
        })
    }

    fn check(&self, _header: &Header, payload: &Bytes) -> Result<(), String> {
        match payload.iter().any(u8::is_ascii_uppercase) {
            true => Err("it has a capital letter".to_owned()),
            false => Ok(()),
        }
    }
}

/// A filter that counts how often one word occurs.
struct Word(Vec<u8>);

impl Word {
    fn new(field: &str, word: &[u8]) -> Result<Self, InvalidFilter> {
        match !word.is_empty() && word.iter().all(u8::is_ascii_lowercase) {
            true => Ok(Self(word.to_vec())),
            false => Err(InvalidFilter::new(field, "give one word in lower case")),
        }
    }

    fn count_in(&self, text: &[u8]) -> usize {
        words(text).filter(|word| *word == self.0).count()
    }

    fn count(&self, chain: &Chain, id: &BlockRef) -> Result<usize, RowsError> {
        BLOCKS_READ.lock().push(id.number);
        Ok(self.count_in(&rows(chain, id, column_of(&self.0))?))
    }
}

impl Filter for Word {
    fn projection(&self) -> Projection {
        Projection::of(Column::Rows(column_of(&self.0)))
    }

    fn index_query(&self) -> IndexQuery {
        let mut query = IndexQuery::default();
        query.allow([(column_of(&self.0), [xxh3_64(&self.0)].into_iter())].into_iter());
        query
    }
}

/// A DNA client gets the count in decimal.
fn dna_entries(count: usize) -> Vec<Bytes> {
    vec![if count == 0 { Bytes::new() } else { count.to_string().into() }]
}

impl DnaFilters for Word {
    fn select(&self, chain: &Chain, block: &StoredBlock, _: bool) -> Result<Vec<Bytes>, RowsError> {
        self.count(chain, &block.header.id).map(dna_entries)
    }

    fn select_pending(
        &self,
        _: &Chain,
        pending: &Pending,
        _: bool,
    ) -> Result<Vec<Bytes>, RowsError> {
        Ok(dna_entries(self.count_in(&pending.payload)))
    }
}

impl RecordFilter for Word {
    fn digest(&self) -> u128 {
        digest(&self.0)
    }

    fn select(&self, chain: &Chain, id: &BlockRef) -> Result<Box<dyn Records>, RowsError> {
        Ok(Box::new(Occurrences { block: id.number, count: self.count(chain, id)? }))
    }

    fn block_fields(&self, id: &BlockRef) -> Vec<(&'static str, Value)> {
        vec![("block", id.number.into())]
    }
}

/// One record for a block in which the word occurs.
struct Occurrences {
    block: u64,
    count: usize,
}

impl Records for Occurrences {
    fn weight(&self) -> u64 {
        if self.count == 0 { 0 } else { 32 }
    }

    fn to_json(&self) -> Box<dyn Iterator<Item = Value> + '_> {
        let record = json!({"block": self.block, "count": self.count});
        Box::new((self.count > 0).then_some(record).into_iter())
    }
}
