//! Decodes base64 as it streams by, in chunks of any length.
//!
//! A line's length is known only at its end, so beyond `MEMORY_BYTES` the decoded bytes are spilled
//! to an unnamed file. A line that turns out to be too long has then not filled the memory.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::Path,
};

use base64_simd::{STANDARD, STANDARD_NO_PAD};

use super::FireError;

const MEMORY_BYTES: usize = if cfg!(test) { 5000 } else { 32 << 20 };
/// The last group may be padded and followed by a CR, so two bytes past any group are held back.
const HELD_BACK: usize = 2;
/// A chunk shorter than this is not decoded at once, but collected until there is enough.
const SHORT: usize = 16;

pub struct Decoder<'a> {
    /// Text that is not decoded yet.
    tail: Vec<u8>,
    decoded: Vec<u8>,
    spill_folder: &'a Path,
    spilled: Option<File>,
}

impl<'a> Decoder<'a> {
    pub fn new(spill_folder: &'a Path, capacity: usize) -> Self {
        let decoded = Vec::with_capacity(capacity.min(MEMORY_BYTES));
        Self { tail: Vec::new(), decoded, spill_folder, spilled: None }
    }

    pub fn push(&mut self, text: &[u8]) -> Result<(), FireError> {
        if text.len() < SHORT {
            self.tail.extend_from_slice(text);
            if self.tail.len() >= SHORT {
                let collected = std::mem::take(&mut self.tail);
                self.push(&collected)?;
            }
            return Ok(());
        }
        let (to_finish_group, text) = text.split_at(self.tail.len().wrapping_neg() % 4);
        self.tail.extend_from_slice(to_finish_group);
        let (groups, held) = text.split_at((text.len() - HELD_BACK) / 4 * 4);
        for part in [&self.tail, groups] {
            STANDARD_NO_PAD
                .decode_append(part, &mut self.decoded)
                .map_err(|_| FireError::Base64)?;
        }
        self.tail.clear();
        self.tail.extend_from_slice(held);
        if self.decoded.len() > MEMORY_BYTES {
            self.spill().map_err(FireError::Spill)?;
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = match &mut self.spilled {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(self.spill_folder)?),
        };
        file.write_all(&self.decoded)?;
        self.decoded.clear();
        Ok(())
    }

    /// Returns the whole payload. If `drop_cr` is set, a CR at the end belongs to the line ending
    /// and is dropped.
    pub fn finish(mut self, drop_cr: bool) -> Result<Vec<u8>, FireError> {
        self.tail.pop_if(|last| drop_cr && *last == b'\r');
        STANDARD.decode_append(&self.tail, &mut self.decoded).map_err(|_| FireError::Base64)?;
        let Some(mut file) = self.spilled else { return Ok(self.decoded) };
        let mut read_back = || {
            let mut whole =
                Vec::with_capacity(file.stream_position()? as usize + self.decoded.len());
            file.rewind()?;
            file.read_to_end(&mut whole)?;
            whole.append(&mut self.decoded);
            Ok(whole)
        };
        read_back().map_err(FireError::Spill)
    }
}
