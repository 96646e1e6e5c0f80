//! Compresses payloads before they are stored, and verifies them when they are read.

use std::{cell::RefCell, io};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;
use zstd::zstd_safe::{DCtx, DDict};

use crate::store::{
    StoreError,
    kv::{PayloadInfo, StoredBlock},
};

const LEVEL: i32 = 3;
/// A stored payload is a zstd frame, or this byte and a frame of the payload as its kind has stripped it.
pub const STRIPPED: u8 = 1;

/// A compressed payload that is ready for the writer.
#[derive(Debug, Clone)]
pub struct Compressed {
    pub(super) info: PayloadInfo,
    pub frame: Bytes,
    /// The rows that were derived from the payload, each with its column. They are written in the
    /// same batch as the payload.
    pub rows: Vec<(u8, Bytes)>,
    /// Whether this replaces a stored payload that was found to be damaged.
    pub restores: bool,
    /// Whether this replaces a canonical block's payload even if the two differ.
    pub replaces: bool,
}

impl Compressed {
    pub fn original_len(&self) -> u64 {
        self.info.len
    }
}

/// Compresses payloads. It reuses its zstd context from one to the next, so keep one on each
/// thread.
pub struct Compressor(zstd::bulk::Compressor<'static>);

impl Compressor {
    pub fn new() -> io::Result<Self> {
        zstd::bulk::Compressor::new(LEVEL).map(Self)
    }

    pub fn compress(&mut self, payload: &[u8]) -> io::Result<Compressed> {
        let info = PayloadInfo { len: payload.len() as u64, checksum: xxh3_64(payload) };
        let mut frame = self.0.compress(payload)?;
        frame.shrink_to_fit();
        Ok(Compressed {
            info,
            frame: frame.into(),
            rows: Vec::new(),
            restores: false,
            replaces: false,
        })
    }
}

/// Decompresses a zstd frame that holds at most `len` bytes. Returns `None` if that fails.
pub(super) fn inflate(frame: &[u8], len: usize, dictionary: Option<&DDict>) -> Option<Vec<u8>> {
    thread_local! {
        static CONTEXT: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
    }
    let mut bytes = Vec::with_capacity(len);
    let inflated = CONTEXT.with_borrow_mut(|context| match dictionary {
        Some(dictionary) => context.decompress_using_ddict(&mut bytes, frame, dictionary),
        None => context.decompress(&mut bytes, frame),
    });
    inflated.ok().map(|_| bytes)
}

/// Returns a decompressed payload if its length and checksum are those recorded at ingest.
pub(super) fn checked(block: &StoredBlock, inflated: Option<Vec<u8>>) -> Result<Bytes, StoreError> {
    let damaged = |cause: &str| {
        StoreError::corrupt(format!("the payload of block {} {cause}", block.header.id))
    };
    let payload = inflated.ok_or_else(|| damaged("does not decompress"))?;
    if (PayloadInfo { len: payload.len() as u64, checksum: xxh3_64(&payload) }) != block.payload {
        return Err(damaged("does not match its checksum"));
    }
    Ok(payload.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::testing::header;

    #[test]
    fn a_damaged_frame_is_an_error_and_never_other_bytes() {
        let payload: Vec<u8> = (0..200).collect();
        let Compressed { info, frame, .. } = Compressor::new().unwrap().compress(&payload).unwrap();
        let block = StoredBlock { header: header((7, "a"), (6, "p"), 0), payload: info };
        let decompress = |block, frame: &[u8]| checked(block, inflate(frame, 200, None));
        assert_eq!(decompress(&block, &frame).unwrap(), payload);

        for index in 0..frame.len() {
            let mut damaged = frame.to_vec();
            damaged[index] ^= 0x41;
            let error = decompress(&block, &damaged).unwrap_err();
            assert!(error.to_string().contains("block 7 (a)"), "{error}");
        }
    }
}
