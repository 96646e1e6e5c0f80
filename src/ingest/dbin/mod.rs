//! dbin files, versions 0 and 1: bundles, one-block files, and any of them joined with `cat`.
//!
//! A file is read twice. [`survey`] checks all of it and tells its canonical blocks from the forked
//! ones, so that [`load`] stores nothing of a file that is cut short or fails its checksum.

mod error;
mod frames;
mod legacy;
mod survey;
mod write;

use std::io::BufRead;

use self::frames::{Frame, Frames};
pub use self::{
    error::DbinError,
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
