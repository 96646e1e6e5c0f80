//! Recompresses the blocks of one segment with trained dictionaries.
//!
//! Each payload stays a zstd frame of its own. What the blocks have in common goes into one
//! dictionary for the payloads and one for each column of rows. That saves most of what compressing
//! the blocks together would. Payloads are also stripped of what can be computed again, and optional
//! columns are dropped.

use std::io;

use bytes::Bytes;
use rayon::prelude::*;
use zstd::{bulk::Compressor, dict::EncoderDictionary, zstd_safe};

use super::{Form, MaintainError};
use crate::{
    archive::Column,
    chain::{Chain, MAX_DICTIONARY_BYTES, STRIPPED, kind::pack_rows},
    store::{
        Batch, Read, StoreError,
        kv::{DictionaryKey, PayloadKey, RowsKey, StoredBlock},
    },
};

/// Dictionaries are trained on blocks with about this many bytes of payloads, taken evenly from the
/// segment.
const SAMPLE_BYTES: u64 = 8 << 20;
/// zstd's trainer needs many samples, so large values are cut into slices of this size.
const SLICE_BYTES: usize = 64 << 10;
/// A dictionary is this many times smaller than its samples. A larger one would cost more space
/// than it saves.
const SAMPLES_PER_DICTIONARY: usize = 32;
const MIN_DICTIONARY_BYTES: usize = 1024;

/// What is to be compressed of one block in one column.
struct Content {
    bytes: Bytes,
    is_stripped: bool,
}

fn read(
    chain: &Chain,
    block: &StoredBlock,
    column: Column,
    form: Form,
) -> Result<Option<Content>, StoreError> {
    let plain = |bytes| Content { bytes, is_stripped: false };
    let payload = match column {
        Column::Payload => chain.stored_payload(block)?,
        Column::Rows(column) => {
            return Ok(chain.stored_rows(&block.header.id, column)?.map(|it| plain(it.into())));
        }
    };
    let mut stripped = if form.is_plain { Vec::new() } else { payload.to_vec() };
    // It is stripped only if restoring it has been seen to give back every byte.
    let is_stripped = chain.kind().strip(&mut stripped) && {
        let mut restored = stripped.clone();
        chain.kind().restore(&mut restored);
        restored == payload
    };
    Ok(Some(if is_stripped {
        Content { bytes: stripped.into(), is_stripped }
    } else {
        plain(payload)
    }))
}

/// The stored bytes of some blocks, before and after recompression.
#[derive(Debug, Clone, Copy, Default)]
pub struct Saving {
    pub before: u64,
    pub after: u64,
}

/// Holds one segment's dictionaries, and compresses its blocks with them.
pub struct Recompressor<'a> {
    chain: &'a Chain,
    form: Form,
    columns: Vec<(Column, Option<EncoderDictionary<'static>>)>,
}

impl<'a> Recompressor<'a> {
    /// Trains the dictionaries on the blocks of one segment, and adds them to `batch`. That batch
    /// must be committed no later than the first frame that uses them.
    pub fn train(
        chain: &'a Chain,
        blocks: &[StoredBlock],
        form: Form,
        batch: &mut Batch,
    ) -> Result<Self, MaintainError> {
        let level = form.level;
        let total: u64 = blocks.iter().map(|block| block.payload.len).sum();
        let stride = total.div_ceil(SAMPLE_BYTES).max(1) as usize;
        let is_kept = |it: &Column| !matches!(it, Column::Rows(it) if chain.is_optional(*it));
        let columns: Vec<_> = Column::all(chain.row_columns()).filter(is_kept).collect();
        let train = |column: &Column| {
            let samples = |skipped| {
                let some = blocks
                    .iter()
                    .skip(skipped)
                    .step_by(stride)
                    .map(|it| read(chain, it, *column, form));
                some.filter_map(Result::transpose)
                    .map(|it| Ok(it?.bytes))
                    .collect::<Result<Vec<_>, StoreError>>()
            };
            let Some((id, dictionary)) = dictionary(&samples(0)?) else { return Ok(None) };
            // It is judged on other blocks than those that it was trained on, if there are any.
            let is_worthwhile =
                pays(&dictionary, &samples(stride / 2)?, stride, level).unwrap_or(false);
            Ok(is_worthwhile.then_some((id, dictionary)))
        };
        let trained: Vec<_> = columns.par_iter().map(train).collect::<Result<_, StoreError>>()?;

        let segment = chain.segment_of(blocks.first().map_or(0, |b| b.header.number())).start;
        let mut this = Self { chain, form, columns: Vec::new() };
        let mut ids = Vec::new();
        for (column, dictionary) in columns.into_iter().zip(trained) {
            let mut prepared = None;
            if let Some((id, dictionary)) = dictionary.filter(|(id, _)| !ids.contains(id)) {
                let key = DictionaryKey { chain: chain.key, segment, id };
                let frame = Bytes::from(zstd::bulk::compress(&dictionary, level).map_err(failed)?);
                // An id is only a short hash. A different dictionary that is stored under the same
                // id must stay, because frames may depend on it.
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

    /// Recompresses these blocks, and adds to `batch` the frames that are smaller than the stored
    /// ones.
    pub fn stage(
        &self,
        blocks: &[StoredBlock],
        batch: &mut Batch,
    ) -> Result<Saving, MaintainError> {
        let mut saving = Saving::default();
        for (column, dictionary) in &self.columns {
            let compressor = || {
                let mut compressor = match dictionary {
                    Some(dictionary) => Compressor::with_prepared_dictionary(dictionary)?,
                    None => Compressor::new(self.form.level)?,
                };
                // Blocks are full of short repeats, which only zstd's slowest levels look for by themselves.
                if self.form.level < 17 {
                    compressor.set_parameter(zstd_safe::CParameter::MinMatch(4))?;
                }
                Ok(compressor)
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
        for column in self.chain.row_columns().filter(|column| self.chain.is_optional(*column)) {
            for id in blocks.iter().map(|block| &block.header.id) {
                if let Some(len) =
                    self.chain.with_cell(id, Column::Rows(column), |it| Ok(it.len()))?
                {
                    saving.before += len as u64;
                    batch.delete(&RowsKey(self.chain.key, column, id.clone()));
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
        let Some(Content { bytes, is_stripped }) = read(self.chain, block, column, self.form)?
        else {
            return Ok(None);
        };
        let frame = match column {
            Column::Payload => (compressor.compress(&bytes)).map(|frame| {
                Bytes::from_iter(is_stripped.then_some(STRIPPED).into_iter().chain(frame))
            }),
            Column::Rows(_) => pack_rows(&bytes, compressor),
        };
        frame.map(Some).map_err(failed)
    }
}

fn failed(error: io::Error) -> MaintainError {
    MaintainError::io("compress")(error)
}

/// Trains a dictionary and returns it with its id, or returns `None` if there is too little to
/// train on.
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

/// Whether a dictionary saves more than its own size, on `times` as much data as these samples.
fn pays(dictionary: &[u8], samples: &[Bytes], times: usize, level: i32) -> io::Result<bool> {
    let size = |dictionary| {
        let mut compressor = Compressor::with_dictionary(level, dictionary)?;
        samples
            .iter()
            .map(|sample| Ok(compressor.compress(sample)?.len()))
            .sum::<io::Result<usize>>()
    };
    let (with, without) = rayon::join(|| size(dictionary), || size(&[]));
    Ok(without?.saturating_sub(with?) * times > zstd::bulk::compress(dictionary, level)?.len())
}
