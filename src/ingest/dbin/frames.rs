//! Reads the headers and blocks of a dbin stream, one at a time.

use std::io::{self, BufRead, Read};

use bytes::Bytes;
use prost::Message;

use super::{DbinError, legacy};
use crate::{
    block::{self, BlockRef, Header, MAX_HASH_LEN},
    text::excerpt,
    wire::{TYPE_PREFIX, bstream},
};

pub const MAGIC: [u8; 4] = *b"dbin";
/// The largest block. It is below the magic bytes read as a length, so that the header of a
/// concatenated file is never taken for a block's length.
const MAX_BLOCK_BYTES: u32 = 1 << 30;
/// The most memory that is reserved up front, so that a damaged length cannot reserve a gigabyte.
const MAX_RESERVED_BYTES: usize = 16 << 20;

pub enum Frame {
    /// The start of a file.
    Header,
    Block(Block),
}

pub struct Block {
    pub header: Header,
    pub payload_type: String,
    pub payload: Vec<u8>,
}

pub struct Frames<R> {
    input: R,
    /// The content type in the last file header, which is empty in version 0. It is `None` before
    /// the first header.
    content_type: Option<String>,
    blocks: u64,
}

impl<R: BufRead> Frames<R> {
    pub fn new(input: R) -> Self {
        Self { input, content_type: None, blocks: 0 }
    }

    pub fn next(&mut self) -> Result<Option<Frame>, DbinError> {
        self.read().map_err(|error| match error {
            DbinError::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                DbinError::Cut(self.blocks)
            }
            DbinError::Io(error) if error.raw_os_error().is_none() => self.damaged(error),
            error => error,
        })
    }

    fn read(&mut self) -> Result<Option<Frame>, DbinError> {
        if self.input.fill_buf()?.is_empty() {
            return self.content_type.as_ref().map(|_| None).ok_or(DbinError::NotDbin);
        }
        let start = self.array()?;
        if start == MAGIC {
            self.content_type = Some(self.read_header()?);
            return Ok(Some(Frame::Header));
        }
        let len = u32::from_be_bytes(start);
        if self.content_type.is_none() {
            return Err(DbinError::NotDbin);
        }
        if len > MAX_BLOCK_BYTES {
            return Err(self.damaged(format!("a block of {len} bytes is over {MAX_BLOCK_BYTES}")));
        }
        let message =
            bstream::Block::decode(self.bytes(len as usize)?).map_err(|e| self.damaged(e))?;
        let block = convert(message, self.content_type.as_deref().unwrap_or_default());
        let block = block.map_err(|cause| self.damaged(cause))?;
        self.blocks += 1;
        Ok(Some(Frame::Block(block)))
    }

    fn read_header(&mut self) -> Result<String, DbinError> {
        match self.array()? {
            [0] => self.array::<5>().map(|_| String::new()),
            [1] => {
                let len = u16::from_be_bytes(self.array()?);
                Ok(String::from_utf8_lossy(&self.bytes(len.into())?).into_owned())
            }
            [version] => Err(DbinError::Version(version)),
        }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], DbinError> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn bytes(&mut self, len: usize) -> Result<Bytes, DbinError> {
        let mut bytes = Vec::with_capacity(len.min(MAX_RESERVED_BYTES));
        self.input.by_ref().take(len as u64).read_to_end(&mut bytes)?;
        if bytes.len() < len { Err(DbinError::Cut(self.blocks)) } else { Ok(bytes.into()) }
    }

    fn damaged(&self, cause: impl ToString) -> DbinError {
        DbinError::Damaged(self.blocks, cause.to_string())
    }
}

fn convert(block: bstream::Block, content_type: &str) -> Result<Block, String> {
    let kind = block.payload_kind();
    let mut header = Header {
        id: BlockRef::checked(block.number, &block.id)?,
        parent: BlockRef::checked(block.parent_num, &block.parent_id)?,
        lib: block.lib_num,
        timestamp_nanos: block::nanos(block.timestamp),
    }
    .checked()?;
    if block.id.is_empty() {
        return Err(format!("block {} has no hash", block.number));
    }
    // Older files record no parent number. Assume the previous number, until the block with the
    // parent's hash is found.
    if block.parent_num == 0 && !header.is_genesis() {
        header.parent.number = block.number - 1;
    }
    let (payload_type, payload) = match block.payload {
        Some(any) if any.type_url.is_empty() => (type_name(content_type)?, any.value),
        Some(any) => (type_name(&any.type_url)?, any.value),
        None => (legacy::type_of(kind), block.payload_buffer.into()),
    };
    Ok(Block { header, payload_type, payload })
}

/// The message's name in a type URL.
pub fn type_name(url: &str) -> Result<String, String> {
    let name = url.strip_prefix(TYPE_PREFIX).unwrap_or(url);
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._".contains(&byte));
    if !is_plain || name.is_empty() || name.len() > MAX_HASH_LEN {
        return Err(format!("{} is not a payload type", excerpt(url)));
    }
    Ok(name.to_owned())
}
