//! The Firehose line protocol, versions 1.0, 3.0 and 3.1, as real nodes print it.
//!
//! Only a line's first few kilobytes are ever held as text: its payload is decoded as it streams
//! by. A line has no effect until its newline has been read.

mod error;
mod fields;
mod lines;
mod partials;
mod payload;
#[cfg(test)]
mod tests;
mod write;

use std::{io::BufRead, path::PathBuf, sync::Arc};

use tokio::sync::watch;

pub use self::{
    error::FireError,
    lines::PREFIX_BYTES,
    partials::PartialsChoice,
    write::{write_block, write_init},
};
use self::{
    fields::{Init, Layout},
    lines::{Ending, Lines},
    partials::{Assembler, Part},
    payload::Decoder,
};
use super::{Event, IngestError, Origin, Sink};
use crate::{
    chain::{Chain, ChainState},
    kinds::evm,
    simulate,
    store::kv::Partials,
};

const INIT: &[u8] = b"FIRE INIT";
const BLOCK: &[u8] = b"FIRE BLOCK";

#[derive(Debug, Clone)]
pub struct FireOptions {
    /// What `partial_idx` means. `None` keeps the choice that is stored with the chain.
    pub partials: Option<PartialsChoice>,
    pub max_line_bytes: u64,
    /// Where a very large payload waits until its line is known to be good.
    pub spill_folder: PathBuf,
}

/// Reads one node's output, which may be split over several inputs.
pub struct FireReader {
    options: FireOptions,
    /// The layout of BLOCK lines, as set by the latest INIT.
    layout: Option<Layout>,
    assembler: Assembler,
    /// Set if an input had lines but no INIT has been seen, which suggests the wrong kind of file.
    unrecognized: Option<Origin>,
    /// How large the last payload was, which is the best guess for the next.
    size_hint: usize,
    chain: Option<watch::Receiver<Arc<ChainState>>>,
    /// Whether this reader last declared the chain to be simulated.
    simulated: bool,
    /// Whether the latest INIT named EVM blocks and no node. The next payload then shows whether
    /// the blocks are simulated.
    is_unlabelled: bool,
}

impl FireReader {
    pub fn new(options: FireOptions, chain: &Chain) -> Self {
        let reader = Self::with_stored(options, chain.state().record.partials);
        Self { chain: Some(chain.subscribe()), ..reader }
    }

    fn with_stored(options: FireOptions, stored: Option<Partials>) -> Self {
        let assembler = Assembler::new(options.partials, stored, options.max_line_bytes);
        Self {
            options,
            layout: None,
            assembler,
            unrecognized: None,
            size_hint: 0,
            chain: None,
            simulated: false,
            is_unlabelled: false,
        }
    }

    /// Reads an input to its end, or to its first fault.
    pub fn read(
        &mut self,
        input: impl BufRead,
        file: Option<Arc<str>>,
        sink: &mut impl Sink,
    ) -> Result<(), IngestError> {
        let mut lines = Lines::new(input, self.options.max_line_bytes);
        let mut prefix = Vec::new();
        let mut events = Vec::new();
        for line in 1.. {
            let origin = Origin { file: file.clone(), line: Some(line) };
            let more = self.read_line(&mut lines, &mut prefix, &origin, &mut events, sink);
            events.drain(..).try_for_each(|(origin, event)| sink.event(origin, event))?;
            if !more.map_err(|error| IngestError::Input(origin, error))? {
                break;
            }
        }
        Ok(())
    }

    /// Checks that the inputs did not end in the middle of a block.
    pub fn finish(&mut self) -> Result<(), IngestError> {
        if let Some(origin) = self.unrecognized.take().filter(|_| self.layout.is_none()) {
            return Err(IngestError::Input(origin, FireError::NoInit));
        }
        self.assembler.finish().map_err(|(origin, error)| IngestError::Input(origin, error))
    }

    /// Prepares for the output of a new process, which must start with INIT.
    pub fn restart(&mut self) {
        self.layout = None;
    }

    /// Reads one line and adds its events to `events`. Returns false at the end of the input.
    fn read_line(
        &mut self,
        lines: &mut Lines<impl BufRead>,
        prefix: &mut Vec<u8>,
        origin: &Origin,
        events: &mut Vec<(Origin, Event)>,
        sink: &mut impl Sink,
    ) -> Result<bool, FireError> {
        let ending = lines.start(prefix)?;
        if prefix.is_empty() && ending == Ending::Input {
            return Ok(false);
        }
        if origin.line == Some(1) && is_utf16(prefix) {
            return Err(FireError::Utf16);
        }
        // Files that were joined with `cat` have a byte-order mark in the middle too.
        let mut text = prefix.strip_prefix("\u{feff}".as_bytes()).unwrap_or(prefix);
        if ending == Ending::Newline {
            text = text.strip_suffix(b"\r").unwrap_or(text);
        }
        if text.starts_with(INIT) && memchr::memmem::find(text, b"\rFIRE ").is_some() {
            return Err(FireError::BareCr);
        }
        let is_ours = |verb: &[u8]| after_verb(text, verb).is_some() || verb.starts_with(text);
        if ending == Ending::Input && !text.is_empty() && (is_ours(INIT) || is_ours(BLOCK)) {
            return Err(FireError::Cut);
        }

        if let Some(rest) = after_verb(text, BLOCK) {
            let layout = self.layout.ok_or(FireError::BlockBeforeInit)?;
            let line = fields::block(rest, layout)?;
            let payload = self.read_payload(lines, line.payload, ending)?;
            if std::mem::take(&mut self.is_unlabelled)
                && simulate::is_signed(&payload) != self.simulated
            {
                self.simulated = !self.simulated;
                self.declare(origin, evm::PAYLOAD_TYPE.to_owned(), events);
            }
            let part = Part { origin: origin.clone(), header: line.header, payload };
            self.assembler.push(part, line.partial, events)?;
        } else if let Some(rest) = after_verb(text, INIT) {
            if ending == Ending::NotYet {
                return Err(FireError::LongInit(PREFIX_BYTES));
            }
            let Init { layout, payload_type, node } = fields::init(rest)?;
            self.layout = Some(layout);
            self.is_unlabelled = node.is_none() && payload_type == evm::PAYLOAD_TYPE;
            let is_stored = self.chain.as_ref().is_some_and(|it| it.borrow().record.simulated);
            self.simulated = match self.is_unlabelled {
                true => self.simulated || is_stored,
                false => node.as_deref() == Some(simulate::NODE_NAME),
            };
            self.declare(origin, payload_type, events);
            self.assembler.init(origin, layout == Layout::Partial && node.is_some(), events);
        } else {
            if ending == Ending::NotYet {
                lines.rest(|_| Ok(()))?;
            }
            self.unrecognized.get_or_insert_with(|| Origin { line: None, ..origin.clone() });
            sink.skipped(text);
        }
        Ok(true)
    }

    fn declare(&self, origin: &Origin, payload_type: String, events: &mut Vec<(Origin, Event)>) {
        events.push((origin.clone(), Event::Declare { payload_type, simulated: self.simulated }));
    }

    fn read_payload(
        &mut self,
        lines: &mut Lines<impl BufRead>,
        start: &[u8],
        ending: Ending,
    ) -> Result<Vec<u8>, FireError> {
        let streams = ending == Ending::NotYet;
        let capacity = if streams { self.size_hint } else { 0 };
        let mut decoder = Decoder::new(&self.options.spill_folder, capacity);
        decoder.push(start)?;
        if streams && lines.rest(|text| decoder.push(text))? == Ending::Input {
            return Err(FireError::Cut);
        }
        let payload = decoder.finish(streams)?;
        self.size_hint = payload.len();
        Ok(payload)
    }
}

/// What follows the verb, if the line starts with it as a whole word.
fn after_verb<'a>(line: &'a [u8], verb: &[u8]) -> Option<&'a [u8]> {
    match line.strip_prefix(verb)? {
        [] => Some(&[]),
        [b' ', rest @ ..] => Some(rest),
        _ => None,
    }
}

/// Whether a line is UTF-16: it starts with a byte-order mark, or with `FIRE` in UTF-16.
fn is_utf16(prefix: &[u8]) -> bool {
    let marks: [&[u8]; 4] = [b"\xff\xfe", b"\xfe\xff", b"F\0I\0R\0E\0", b"\0F\0I\0R\0E"];
    let has_nul = prefix.contains(&0);
    has_nul && marks.iter().any(|mark| prefix.starts_with(mark))
}
