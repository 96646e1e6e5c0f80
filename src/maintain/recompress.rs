//! Compresses the blocks of one segment again, harder.
//!
//! Each payload stays a frame of its own. What blocks have in common goes into a dictionary, one for
//! the payloads and one for each column of rows, which wins most of what compressing them together would.

use std::io;

use bytes::Bytes;
use rayon::prelude::*;
use zstd::{bulk::Compressor, dict::EncoderDictionary, zstd_safe};

use super::MaintainError;
use crate::{
    archive::Column,
    chain::{Chain, MAX_DICTIONARY_BYTES, kind::pack_rows},
    store::{
        Batch, Read, StoreError,
        kv::{DictionaryKey, PayloadKey, RowsKey, StoredBlock},
    },
};

/// A dictionary is trained on about this much, spread over the segment.
const SAMPLE_BYTES: u64 = 32 << 20;
/// The trainer wants many samples, so large payloads are cut up.
const SLICE_BYTES: usize = 64 << 10;
/// A dictionary is this many times smaller than its samples. A larger one costs more than it saves.
const SAMPLES_PER_DICTIONARY: usize = 32;
const MIN_DICTIONARY_BYTES: usize = 1024;

/// What a block has in a column, uncompressed.
fn read(chain: &Chain, block: &StoredBlock, column: Column) -> Result<Option<Bytes>, StoreError> {
    match column {
        Column::Payload => chain.stored_payload(block).map(Some),
        Column::Rows(column) => Ok(chain.stored_rows(&block.header.id, column)?.map(Bytes::from)),
    }
}

/// Stored bytes before and after.
#[derive(Debug, Clone, Copy, Default)]
pub struct Saving {
    pub before: u64,
    pub after: u64,
}

pub struct Recompressor<'a> {
    chain: &'a Chain,
    level: i32,
    columns: Vec<(Column, Option<EncoderDictionary<'static>>)>,
}

impl<'a> Recompressor<'a> {
    /// Trains on blocks of one segment. The batch gets the dictionaries, which must be stored no
    /// later than the first frame that needs them.
    pub fn train(
        chain: &'a Chain,
        blocks: &[StoredBlock],
        level: i32,
        batch: &mut Batch,
    ) -> Result<Self, MaintainError> {
        let total: u64 = blocks.iter().map(|block| block.payload.len).sum();
        let stride = total.div_ceil(SAMPLE_BYTES).max(1) as usize;
        let columns: Vec<_> = Column::all(chain.row_columns()).collect();
        let train = |column: &Column| {
            let samples = blocks.iter().step_by(stride).map(|block| read(chain, block, *column));
            let samples: Vec<_> =
                samples.filter_map(Result::transpose).collect::<Result<_, _>>()?;
            Ok(dictionary(&samples))
        };
        let trained: Vec<_> = columns.par_iter().map(train).collect::<Result<_, StoreError>>()?;

        let segment = chain.segment_of(blocks.first().map_or(0, |b| b.header.number())).start;
        let mut this = Self { chain, level, columns: Vec::new() };
        let mut ids = Vec::new();
        for (column, dictionary) in columns.into_iter().zip(trained) {
            let mut prepared = None;
            if let Some((id, dictionary)) = dictionary.filter(|(id, _)| !ids.contains(id)) {
                let key = DictionaryKey { chain: chain.key, segment, id };
                let frame = Bytes::from(zstd::bulk::compress(&dictionary, level).map_err(failed)?);
                // An id is a short hash, and another dictionary with it must never be replaced.
                if chain.store.snapshot().get(&key)?.is_none_or(|stored| stored == frame) {
                    batch.put(&key, &frame);
                    prepared = Some(EncoderDictionary::copy(&dictionary, level));
                    ids.push(id);
                }
            }
            this.columns.push((column, prepared));
        }
        Ok(this)
    }

    /// Stages the frames that came out smaller than the stored ones.
    pub fn stage(
        &self,
        blocks: &[StoredBlock],
        batch: &mut Batch,
    ) -> Result<Saving, MaintainError> {
        let mut saving = Saving::default();
        for (column, dictionary) in &self.columns {
            let compressor = || match dictionary {
                Some(dictionary) => Compressor::with_prepared_dictionary(dictionary),
                None => Compressor::new(self.level),
            };
            let compress = |compressor: &mut io::Result<Compressor>, block| {
                let compressor =
                    compressor.as_mut().map_err(|error| failed(error.kind().into()))?;
                self.compress(compressor, *column, block)
            };
            let frames = blocks.par_iter().map_init(compressor, compress);
            for (block, frame) in blocks.iter().zip(frames.collect::<Result<Vec<_>, _>>()?) {
                let id = block.header.id.clone();
                let before =
                    self.chain.with_cell(&id, *column, |cell| Ok(cell.len()))?.unwrap_or(0);
                let frame = frame.filter(|frame| frame.len() < before);
                saving.before += before as u64;
                saving.after += frame.as_ref().map_or(before, Bytes::len) as u64;
                match (frame, *column) {
                    (Some(frame), Column::Payload) => {
                        batch.put(&PayloadKey(self.chain.key, id), &frame)
                    }
                    (Some(frame), Column::Rows(column)) => {
                        batch.put(&RowsKey(self.chain.key, column, id), &frame);
                    }
                    (None, _) => {}
                }
            }
        }
        Ok(saving)
    }

    fn compress(
        &self,
        compressor: &mut Compressor,
        column: Column,
        block: &StoredBlock,
    ) -> Result<Option<Bytes>, MaintainError> {
        let Some(bytes) = read(self.chain, block, column)? else { return Ok(None) };
        let frame = match column {
            Column::Payload => compressor.compress(&bytes).map(Bytes::from),
            Column::Rows(_) => pack_rows(&bytes, compressor),
        };
        frame.map(Some).map_err(failed)
    }
}

fn failed(error: io::Error) -> MaintainError {
    MaintainError::io("compress")(error)
}

/// A dictionary with its id, unless there is too little to learn from.
fn dictionary(samples: &[Bytes]) -> Option<(u32, Vec<u8>)> {
    let slices = samples.iter().flat_map(|sample| sample.chunks(SLICE_BYTES));
    let slices: Vec<_> =
        slices.take(2 * SAMPLE_BYTES as usize / SLICE_BYTES + samples.len()).collect();
    let total: usize = slices.iter().map(|slice| slice.len()).sum();
    let size = (total / SAMPLES_PER_DICTIONARY).min(MAX_DICTIONARY_BYTES);
    if size < MIN_DICTIONARY_BYTES || samples.len() < 2 {
        return None;
    }
    let dictionary = zstd::dict::from_samples(&slices, size).ok()?;
    Some((zstd_safe::get_dict_id_from_dict(&dictionary)?.get(), dictionary))
}
