//! Encodes a block's rows for storage, as one value for each column, and reads them back. Only the
//! chain's kind knows what the rows contain.

use std::io;

use bytes::Bytes;
use zstd::bulk::Compressor;

use super::ChainKind;
use crate::{archive::Column, block::BlockRef, chain::Chain, store::StoreError};

/// A value that starts with this, in place of a length, is compressed with LZ4.
const LZ4: [u8; 4] = [0xff; 4];
/// Smaller values are stored uncompressed, because the saving would not pay for decompressing them.
const MIN_COMPRESSED_BYTES: usize = 256;

/// A block could not be filtered.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RowsError {
    #[error(
        "block {block} cannot be filtered, because its payload does not decode: {cause}. \
         It is still served whole to a request with no filter"
    )]
    Undecodable { block: BlockRef, cause: String },
    /// The chain's kind does not support the filter. The text lists the payload types that do.
    #[error("filters work only on a chain of {0} payloads")]
    WrongKind(String),
    #[error("the request selects too much of block {0}: its filters overlap too often")]
    TooMuch(BlockRef),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Derives a payload's rows, and returns the values to store, each with the number of its column. They
/// are compressed with LZ4, because decompressing them is most of the work of a filter.
pub fn encode_rows(kind: &dyn ChainKind, payload: Bytes) -> io::Result<Vec<(u8, Bytes)>> {
    let encode = |rows: &[u8]| match rows.len() {
        ..MIN_COMPRESSED_BYTES => Ok([&[0; 4], rows].concat()),
        _ => lz4::block::compress(rows, None, true).map(|block| [&LZ4[..], &block].concat()),
    };
    let present = (0..).zip(kind.derive_rows(payload)).filter(|(_, rows)| !rows.is_empty());
    present.map(|(column, rows)| Ok((column, encode(&rows)?.into()))).collect()
}

/// Encodes one column's rows for compaction. The value is their length as a `u32` and then a zstd
/// frame or, if they are small, a zero `u32` and then the rows themselves.
pub fn pack_rows(rows: &[u8], compressor: &mut Compressor) -> io::Result<Bytes> {
    if rows.len() < MIN_COMPRESSED_BYTES {
        return Ok([&[0; 4], rows].concat().into());
    }
    Ok([&(rows.len() as u32).to_le_bytes()[..], &compressor.compress(rows)?].concat().into())
}

/// Decompresses an LZ4 block that follows its content's length. The crate's own function fills the buffer
/// with zeros first, which takes a tenth of a filter's time.
#[allow(unsafe_code)]
fn decompress_lz4(sized: &[u8]) -> Option<Vec<u8>> {
    let (len, block) = sized.split_first_chunk()?;
    let (len, block_len) = (i32::from_le_bytes(*len), i32::try_from(block.len()).ok()?);
    // LZ4 makes nothing more than 255 times smaller, so a larger length is damage.
    let capacity = usize::try_from(len).ok().filter(|len| len / 255 <= block.len())?;
    let mut rows = Vec::<u8>::with_capacity(capacity);
    // SAFETY: Whatever the block holds, the function reads only `block_len` bytes and writes at most
    // `len`, for which there is room. It returns how many it has written.
    unsafe {
        let (from, to) = (block.as_ptr().cast(), rows.as_mut_ptr().cast());
        (lz4::liblz4::LZ4_decompress_safe(from, to, block_len, len) == len)
            .then(|| rows.set_len(capacity))?;
    }
    Some(rows)
}

impl Chain {
    /// Reads a block's rows in one column from the store or the archive, and decompresses them. It
    /// blocks the thread.
    pub fn stored_rows(&self, id: &BlockRef, column: u8) -> Result<Option<Vec<u8>>, StoreError> {
        let unpack = |stored: &[u8]| {
            let rows = match stored.split_first_chunk() {
                None => None,
                Some(([0, 0, 0, 0], rows)) => Some(rows.to_vec()),
                Some((&LZ4, block)) => decompress_lz4(block),
                Some((len, frame)) => {
                    self.inflate(id.number, frame, u32::from_le_bytes(*len) as usize)?
                }
            };
            rows.ok_or_else(|| StoreError::corrupt(format!("rows of block {id} do not decompress")))
        };
        self.with_cell(id, Column::Rows(column), unpack)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_lz4_block_must_give_exactly_its_stated_length() {
        for rows in [vec![0; 1 << 20], Vec::from_iter((0..5000).map(|n: u32| ((n * n) >> 3) as u8))]
        {
            let sized = lz4::block::compress(&rows, None, true).unwrap();
            assert_eq!(decompress_lz4(&sized).as_ref(), Some(&rows));
            assert_eq!(decompress_lz4(&sized[..sized.len() - 1]), None);
            for len in [-1, 0, rows.len() as i32 - 1, rows.len() as i32 + 1, i32::MAX] {
                assert_eq!(decompress_lz4(&[&len.to_le_bytes(), &sized[4..]].concat()), None);
            }
        }
    }
}
