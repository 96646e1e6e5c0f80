//! era1 and EraE files, in which Ethereum's history is published.
//!
//! A file is read twice. The survey checks every hash in it, so that nothing is stored of a file
//! that is cut short or altered. The second reading recovers the senders, which is most of the work.

mod accumulator;
mod error;
mod layout;
mod name;
mod survey;

use std::{fs::File, ops::Range};

use prost::Message;
use rayon::{ThreadPoolBuilder, prelude::*};

pub use self::{
    error::EraError,
    layout::MAGIC,
    name::{BEACON_EXTENSION, EXTENSIONS, Name},
};
use self::{
    layout::Layout,
    survey::{Content, Surveyed},
};
use super::{Event, IngestError, Origin, Sink};
use crate::{
    chain::Trust,
    kinds::evm::{self, consensus::decode},
    ranges::Ranges,
};

/// Blocks are decoded in runs of about this many bytes, or this many blocks.
const RUN_BYTES: usize = 4 << 20;
const RUN_BLOCKS: usize = 512;

/// An open era file whose records have been found.
pub struct EraFile {
    file: File,
    layout: Layout,
    name: Option<Name>,
    origin: Origin,
}

impl EraFile {
    pub fn open(file: File, name: Option<Name>, origin: Origin) -> Result<Self, IngestError> {
        let layout =
            Layout::read(&file).map_err(|error| IngestError::Era(origin.clone(), error))?;
        Ok(Self { file, layout, name, origin })
    }

    pub fn numbers(&self) -> Range<u64> {
        self.layout.first..self.layout.first + self.layout.headers.len() as u64
    }

    /// Passes on the wanted blocks, all of which are final.
    pub fn load(&self, wanted: &Ranges, sink: &mut impl Sink) -> Result<(), IngestError> {
        let Self { file, layout, name, origin } = self;
        // Threads of its own have the priority of this one, which is low in a background backfill.
        let workers = ThreadPoolBuilder::new().thread_name(|_| "era".to_owned()).build();
        let workers =
            workers.map_err(std::io::Error::other).map_err(IngestError::io("start threads"))?;
        let survey = workers.install(|| survey::survey(file, layout, name.as_ref(), wanted));
        let survey = survey.map_err(|error| IngestError::Era(origin.clone(), error))?;
        let mut send = |event| sink.event(origin.clone(), event);
        send(Event::Declare { payload_type: evm::PAYLOAD_TYPE.to_owned(), simulated: false })?;
        survey.chain_id.map_or(Ok(()), |id| send(Event::ChainId(id)))?;
        send(Event::Evidence(survey.evidence))?;

        let mut rest = &survey.blocks[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let count = rest.iter().take(RUN_BLOCKS).take_while(|block| {
                bytes += block.bytes;
                bytes - block.bytes < RUN_BYTES
            });
            let run;
            (run, rest) = rest.split_at(count.count());
            let decode = |block| self.decode(block, survey.chain_id);
            let decoded: Vec<_> =
                workers.install(|| run.par_iter().with_max_len(1).map(decode).collect());
            for events in decoded {
                let events = events.map_err(|error| {
                    IngestError::Unfinished(
                        origin.clone(),
                        format!("{error}. The blocks before it are stored"),
                    )
                })?;
                events.into_iter().flatten().try_for_each(&mut send)?;
            }
        }
        Ok(())
    }

    fn decode(
        &self,
        surveyed: &Surveyed,
        chain_id: Option<u64>,
    ) -> Result<[Option<Event>; 2], EraError> {
        let Surveyed { place, header, header_len, checksum, .. } = surveyed;
        let number = header.number;
        let content = Content::read(&self.file, &self.layout, *place)?;
        if content.checksum() != *checksum {
            return Err(EraError::Changed);
        }
        let block = content.split(number)?.decode(header.clone(), *header_len, chain_id);
        let block = block.map_err(|error| EraError::in_block(number, error))?;
        let mut header = evm::header_of(header)
            .ok_or_else(|| EraError::in_block(number, "its parent's hash is invalid"))?;
        header.lib = header.parent.number;
        let unproven =
            decode::has_unknown_parts(&block).then(|| Event::Unproven(header.id.clone()));
        Ok([unproven, Some(Event::Block(header, block.encode_to_vec(), Trust::Final))])
    }
}
