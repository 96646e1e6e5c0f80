//! dbin files, versions 0 and 1: bundles, one-block files, and any of them joined with `cat`.
//!
//! A file is read twice. [`survey`] checks all of it and tells its canonical blocks from the forked
//! ones, so that [`load`] stores nothing of a file that is cut short or fails its checksum.

mod frames;
mod legacy;
mod survey;
mod write;

use std::io::{self, BufRead};

use self::frames::{Frame, Frames};
pub use self::{
    frames::{MAGIC, type_name},
    legacy::{real_name, stored_name, type_url},
    survey::{Survey, survey},
    write::{put_block, put_header},
};
use super::{Event, IngestError, Origin, Sink};
use crate::{block::BlockRef, kinds::evm, simulate};

/// The names that firehose-core gives its two block stores. An export uses them for its folders.
pub const BUNDLES_FOLDER: &str = "merged-blocks";
pub const ONE_BLOCKS_FOLDER: &str = "one-blocks";

#[derive(Debug, thiserror::Error)]
pub enum DbinError {
    #[error("it is empty, or not a dbin file")]
    NotDbin,
    #[error("dbin version {0} is unknown; 0 and 1 are read")]
    Version(u8),
    #[error("it is cut short after {0} blocks")]
    Cut(u64),
    #[error("it is damaged after {0} blocks: {1}")]
    Damaged(u64, String),
    #[error("it changed while it was being read")]
    Changed,
    #[error("it cannot be read: {0}")]
    Io(#[from] io::Error),
}

/// Passes on the blocks of a file that has been surveyed.
pub fn load(
    input: impl BufRead,
    survey: &Survey,
    origin: &Origin,
    sink: &mut impl Sink,
) -> Result<(), IngestError> {
    let failed = |error| IngestError::Dbin(origin.clone(), error);
    let mut frames = Frames::new(input);
    let mut verdicts = survey.verdicts.iter();
    let mut declared = None;
    let mut last = None::<BlockRef>;
    while let Some(frame) = frames.next().map_err(failed)? {
        let Frame::Block(mut block) = frame else { continue };
        let verdict = verdicts.next().ok_or_else(|| failed(DbinError::Changed))?;
        let Some(trust) = *verdict else { continue };
        let header = &mut block.header;
        if let Some(parent) = last.replace(header.id.clone())
            && parent.hash == header.parent.hash
            && parent.number < header.id.number
        {
            header.parent = parent;
        }
        if declared.as_ref() != Some(&block.payload_type) {
            let payload_type = declared.insert(block.payload_type).clone();
            // A dbin file does not say that it is simulated, but the simulator marks its blocks.
            let simulated =
                payload_type == evm::PAYLOAD_TYPE && simulate::is_signed(&block.payload);
            sink.event(origin.clone(), Event::Declare { payload_type, simulated })?;
        }
        sink.event(origin.clone(), Event::Block(block.header, block.payload, trust))?;
    }
    Ok(())
}
