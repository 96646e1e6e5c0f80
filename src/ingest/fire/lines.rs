//! Splits input into lines without holding a whole line in memory. It reads a line's prefix first,
//! and then the rest in chunks.

use std::io::{BufRead, ErrorKind};

use super::FireError;

/// The length of a line's prefix, which is the most of a line that is held as text.
pub const PREFIX_BYTES: usize = 4096;

/// What came after the bytes that were just read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Newline,
    Input,
    /// More of the same line.
    NotYet,
}

pub struct Lines<R> {
    input: R,
    limit: u64,
    /// How many bytes of the current line have been read.
    length: u64,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R, limit: u64) -> Self {
        Self { input, limit, length: 0 }
    }

    /// Reads the prefix of the next line. After [`Ending::NotYet`], call `rest` before calling this
    /// again.
    pub fn start(&mut self, prefix: &mut Vec<u8>) -> Result<Ending, FireError> {
        prefix.clear();
        self.length = 0;
        self.read(PREFIX_BYTES, |chunk| {
            prefix.extend_from_slice(chunk);
            Ok(())
        })
    }

    /// Calls `take` with the rest of the line, a chunk at a time.
    pub fn rest(
        &mut self,
        take: impl FnMut(&[u8]) -> Result<(), FireError>,
    ) -> Result<Ending, FireError> {
        self.read(usize::MAX, take)
    }

    fn read(
        &mut self,
        mut room: usize,
        mut take: impl FnMut(&[u8]) -> Result<(), FireError>,
    ) -> Result<Ending, FireError> {
        loop {
            let buffer = match self.input.fill_buf() {
                Ok([]) => return Ok(Ending::Input),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(FireError::Read(error)),
            };
            // One byte past the room, so that a line which fills it exactly is seen to end.
            let newline =
                memchr::memchr(b'\n', &buffer[..buffer.len().min(room.saturating_add(1))]);
            let length = newline.unwrap_or(buffer.len().min(room));
            self.length += length as u64;
            if self.length > self.limit {
                return Err(FireError::TooLong(self.limit));
            }
            take(&buffer[..length])?;
            self.input.consume(length + usize::from(newline.is_some()));
            match newline {
                Some(_) => return Ok(Ending::Newline),
                None if room == 0 => return Ok(Ending::NotYet),
                None => room -= length,
            }
        }
    }
}
