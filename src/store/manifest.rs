//! Notices a damaged length in RocksDB's manifest, the list of its files.
//!
//! If a record runs past the end of the file, RocksDB assumes that a crash cut it short. It ignores
//! that record and all after it, and then deletes the tables that they name. A record that really
//! was cut short matches its checksum at no length. So if the checksum does match at some shorter
//! length, the record is whole and its length field is corrupt.

use std::{fs, path::Path};

use super::{StoreError, engine::Engine};

/// The manifest's block size. No record crosses a block boundary, so only a record in the last
/// block can seem cut short.
const BLOCK_BYTES: usize = 32 << 10;

/// Fails if a record of the manifest has a corrupt length. A manifest that cannot be read at all is
/// left for RocksDB to report.
pub fn check(folder: &Path) -> Result<(), StoreError> {
    let database = Engine::path(folder);
    let name = fs::read_to_string(database.join("CURRENT")).unwrap_or_default();
    let bytes = fs::read(database.join(name.trim_end())).unwrap_or_default();
    let mut rest = bytes.chunks(BLOCK_BYTES).next_back().unwrap_or_default();
    // A record is a checksum, a length, a type byte and that many bytes of data. The checksum
    // covers the type and the data.
    while let Some((&[a, b, c, d, low, high], covered)) = rest.split_first_chunk() {
        let Some(next) = covered.get(1 + usize::from(u16::from_le_bytes([low, high]))..) else {
            let stored = u32::from_le_bytes([a, b, c, d]).wrapping_sub(0xa282_ead8).rotate_left(15);
            let mut sum = 0;
            let is_whole = covered.iter().any(|byte| {
                sum = crc32c::crc32c_append(sum, &[*byte]);
                sum == stored
            });
            let cause = format!("a record of {} has a wrong length", name.trim_end());
            return if is_whole { Err(StoreError::corrupt(cause)) } else { Ok(()) };
        };
        rest = next;
    }
    Ok(())
}
