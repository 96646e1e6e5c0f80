//! What can be wrong with a FIRE line. The caller adds which line it was.

use std::io;

use crate::block::{BlockRef, InvalidHash};

#[derive(Debug, thiserror::Error)]
pub enum FireError {
    #[error("cannot read on: {0}")]
    Read(io::Error),
    #[error("cannot set a large payload aside in the data folder: {0}")]
    Spill(io::Error),
    #[error("the text is UTF-16. Convert it first: iconv -f UTF-16 -t UTF-8")]
    Utf16,
    #[error("the lines end with a bare CR. Convert them first: tr '\\r' '\\n'")]
    BareCr,
    #[error("there is no FIRE INIT line, so this is not the output of an instrumented node")]
    NoInit,
    #[error("the line is cut off before its newline, so it was not stored")]
    Cut,
    #[error("the line is longer than the limit of {0} bytes. Raise --max-line-bytes")]
    TooLong(u64),
    #[error("FIRE INIT is longer than {0} bytes")]
    LongInit(usize),

    #[error(
        "Firehose protocol version {0} is the older line-per-event protocol, which blocklog does \
         not read. It reads 1.0, 3.0 and 3.1: upgrade the node"
    )]
    OldProtocol(String),
    #[error("Firehose protocol version {0} is not supported. blocklog reads 1.0, 3.0 and 3.1")]
    Version(String),
    #[error("FIRE INIT needs a protobuf type, or a node name and version, but has {0}")]
    InitSubject(String),
    #[error("FIRE BLOCK came before any FIRE INIT, so its layout is unknown")]
    BlockBeforeInit,

    #[error("FIRE BLOCK has {found} fields, and after the latest FIRE INIT it needs {expected}")]
    FieldCount { found: usize, expected: usize },
    #[error("{field} must be a whole number from 0 to {max}, but is {found}")]
    Number { field: &'static str, max: u64, found: String },
    #[error("{0} {1}")]
    Hash(&'static str, InvalidHash),
    #[error("block_hash is empty")]
    EmptyHash,
    #[error("parent_num {parent} is above block_num {number}")]
    ParentAbove { number: u64, parent: u64 },
    #[error("the payload is not valid base64")]
    Base64,

    #[error(
        "block {block} has partial_idx {index}, and the input does not show what that means. \
         Choose with --partials flash or --partials chunks"
    )]
    Ambiguous { block: BlockRef, index: u16 },
    #[error(
        "the input ended before it showed whether block {0}, at partial_idx 0, is whole, so it \
         was not stored. Choose with --partials flash or --partials chunks"
    )]
    Undecided(BlockRef),
    #[error(
        "block {block} has partial_idx {index} where chunk {expected} was due. If this node prints \
         pending blocks, pass --partials flash"
    )]
    ChunkOrder { block: BlockRef, index: u16, expected: u16 },
    #[error(
        "the header changed between the chunks of block {0}. If this node prints pending blocks, pass \
         --partials flash"
    )]
    ChunkHeader(BlockRef),
    #[error("the chunks of block {0} exceed the limit of {1} bytes. Raise --max-line-bytes")]
    ChunksTooLong(BlockRef, u64),
    #[error("the input ended before the last chunk of block {0}, so it was not stored")]
    Unfinished(BlockRef),
}

impl FireError {
    /// Whether a node that died mid-output would explain the error, so that a restart may cure it.
    pub fn is_cut(&self) -> bool {
        matches!(self, Self::Cut | Self::Unfinished(_) | Self::Undecided(_) | Self::NoInit)
    }
}
