//! Notices a damaged length in RocksDB's manifest, the list of its files.
//!
//! RocksDB takes a record that runs past the end of the file for one that a crash cut short. It ignores
//! that record and all after it, and then deletes the tables that they name. A record that really was
//! cut short matches its checksum at no length, so one that does match has had its length damaged.

use std::{fs, path::Path};

use super::{StoreError, engine::Engine};

/// No record crosses a multiple of this, so only one in the last block can seem cut short.
const BLOCK_BYTES: usize = 32 << 10;

/// A manifest that cannot be read at all is left for the engine to report.
pub fn check(folder: &Path) -> Result<(), StoreError> {
    let database = Engine::path(folder);
    let name = fs::read_to_string(database.join("CURRENT")).unwrap_or_default();
    let bytes = fs::read(database.join(name.trim_end())).unwrap_or_default();
    let mut rest = bytes.chunks(BLOCK_BYTES).next_back().unwrap_or_default();
    // A record is a checksum, a length, and then a type and that many bytes, which the checksum covers.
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
