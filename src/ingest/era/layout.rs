//! Finds each block's records in an era file, and reads them.
//!
//! Both formats are e2store files. era1 keeps a block's records together and EraE groups them by
//! type, but in both the records of one type come in the order of their blocks.

use std::{fs::File, io::Read, os::unix::fs::FileExt};

use bytes::Bytes;

use super::{EraError, name::BLOCKS_PER_EPOCH};

/// The version record, with which every e2store file starts.
pub const MAGIC: [u8; HEAD_LEN] = *b"e2\0\0\0\0\0\0";
const HEAD_LEN: usize = 8;
const MAX_RECORDS: usize = 16 * BLOCKS_PER_EPOCH as usize;
/// The most bytes in one record, before and after it is decompressed.
const MAX_RECORD_BYTES: u64 = 64 << 20;

const BEACON_BLOCK: u16 = 0x0100;
const BEACON_STATE: u16 = 0x0200;
const HEADER: u16 = 0x0300;
const BODY: u16 = 0x0400;
const RECEIPTS: u16 = 0x0500;
const TOTAL_DIFFICULTY: u16 = 0x0600;
const ACCUMULATOR: u16 = 0x0700;
const SLIM_RECEIPTS: u16 = 0x0a00;
const PROOF: u16 = 0x0b00;
const ERA1_INDEX: u16 = 0x6632;
const ERAE_INDEX: u16 = 0x6732;

#[derive(Clone, Copy)]
pub struct Record {
    r#type: u16,
    /// Where its head starts.
    offset: u64,
    len: u64,
}

pub struct Layout {
    /// The first block's number.
    pub first: u64,
    pub headers: Vec<Record>,
    pub bodies: Vec<Record>,
    pub receipts: Vec<Record>,
    /// There is one for each block, or none. The same goes for the proofs.
    pub total_difficulties: Vec<Record>,
    pub proofs: Vec<Record>,
    pub accumulator: Option<Record>,
}

impl Record {
    pub fn is_slim(self) -> bool {
        self.r#type == SLIM_RECEIPTS
    }

    pub fn read(self, file: &File) -> Result<Vec<u8>, EraError> {
        if self.len > MAX_RECORD_BYTES {
            return Err(self.too_large());
        }
        let mut data = vec![0; self.len as usize];
        file.read_exact_at(&mut data, self.offset + HEAD_LEN as u64)?;
        Ok(data)
    }

    /// Reads a record in framed snappy, whose checksums are checked on the way.
    pub fn decompress(self, file: &File) -> Result<Bytes, EraError> {
        let compressed = self.read(file)?;
        let mut data = Vec::with_capacity(2 * compressed.len());
        let decoder = snap::read::FrameDecoder::new(&compressed[..]);
        decoder.take(MAX_RECORD_BYTES + 1).read_to_end(&mut data).map_err(|error| {
            EraError::damaged(format_args!(
                "the record at byte {} does not decompress: {error}",
                self.offset
            ))
        })?;
        if data.len() as u64 > MAX_RECORD_BYTES { Err(self.too_large()) } else { Ok(data.into()) }
    }

    fn too_large(self) -> EraError {
        EraError::damaged(format_args!(
            "the record at byte {} is over {MAX_RECORD_BYTES} bytes",
            self.offset
        ))
    }
}

impl Layout {
    pub fn read(file: &File) -> Result<Self, EraError> {
        let (records, size) = records(file)?;
        let of = |types: &[u16]| {
            Vec::from_iter(records.iter().filter(|it| types.contains(&it.r#type)).copied())
        };
        let index = records.last().filter(|last| matches!(last.r#type, ERA1_INDEX | ERAE_INDEX));
        let index = *index.ok_or(EraError::Cut(size))?;
        let mut layout = Self {
            first: 0,
            headers: of(&[HEADER]),
            bodies: of(&[BODY]),
            receipts: of(&[RECEIPTS, SLIM_RECEIPTS]),
            total_difficulties: of(&[TOTAL_DIFFICULTY]),
            proofs: of(&[PROOF]),
            accumulator: of(&[ACCUMULATOR]).pop(),
        };
        let count = layout.headers.len();
        if count > 0 && layout.receipts.is_empty() {
            return Err(EraError::NoReceipts);
        }
        let is_era1 = index.r#type == ERA1_INDEX;
        let optional = [&layout.total_difficulties, &layout.proofs];
        if !(1..=BLOCKS_PER_EPOCH as usize).contains(&count)
            || [layout.bodies.len(), layout.receipts.len()] != [count; 2]
            || optional.iter().any(|it| ![0, count].contains(&it.len()))
            || is_era1 && (layout.accumulator.is_none() || layout.total_difficulties.is_empty())
        {
            return Err(EraError::damaged(
                "it does not have the same records for each of 1 to 8192 blocks",
            ));
        }
        let first = layout.check_index(&index.read(file)?, is_era1);
        layout.first =
            first.ok_or_else(|| EraError::damaged("its index does not match its records"))?;
        Ok(layout)
    }

    /// Returns the first block's number if each offset in the index leads to a record of its block.
    fn check_index(&self, index: &[u8], is_era1: bool) -> Option<u64> {
        let (words, []) = index.as_chunks() else { return None };
        let words: Vec<_> = words.iter().map(|word| u64::from_le_bytes(*word)).collect();
        let [first, rest @ .., count] = &words[..] else { return None };
        let (width, offsets) = if is_era1 { (&1, rest) } else { rest.split_last()? };
        if *count != self.headers.len() as u64 || count.checked_mul(*width)? != offsets.len() as u64
        {
            return None;
        }
        // Writers have differed in where they count from, so the first offset decides.
        let base = self.headers[0].offset.wrapping_sub(*offsets.first()?);
        let all =
            [&self.headers, &self.bodies, &self.receipts, &self.total_difficulties, &self.proofs];
        let leads_to = |block: usize, offset: &u64| {
            all.iter()
                .filter_map(|it| it.get(block))
                .any(|it| it.offset == base.wrapping_add(*offset))
        };
        let mut blocks = offsets.chunks(*width as usize).enumerate();
        let is_right = blocks.all(|(block, offsets)| offsets.iter().all(|it| leads_to(block, it)));
        Some(*first)
            .filter(|first| is_right && *first <= crate::block::MAX_NUMBER - BLOCKS_PER_EPOCH)
    }
}

/// Lists a file's records, and returns its size too.
fn records(file: &File) -> Result<(Vec<Record>, u64), EraError> {
    let size = file.metadata()?.len();
    let mut records = Vec::new();
    let mut offset = 0;
    while offset < size || records.is_empty() {
        let mut head = [0; HEAD_LEN];
        if size - offset < HEAD_LEN as u64 {
            return Err(EraError::Cut(size));
        }
        file.read_exact_at(&mut head, offset)?;
        let [t0, t1, l0, l1, l2, l3, reserved @ ..] = head;
        let r#type = u16::from_be_bytes([t0, t1]);
        let len = u32::from_le_bytes([l0, l1, l2, l3]).into();
        match r#type {
            _ if offset == 0 && head != MAGIC => return Err(EraError::NotEra),
            BEACON_BLOCK | BEACON_STATE if records.len() == 1 => return Err(EraError::Beacon),
            _ if reserved != [0; 2] || records.len() >= MAX_RECORDS => {
                return Err(EraError::damaged(format_args!(
                    "no valid record starts at byte {offset}"
                )));
            }
            _ => records.push(Record { r#type, offset, len }),
        }
        offset += HEAD_LEN as u64 + len;
        if offset > size {
            return Err(EraError::Cut(size));
        }
    }
    Ok((records, size))
}
