//! The two meanings of `partial_idx`, and how to tell which one a node has in mind.
//!
//! | Index | chunks | flash |
//! |---|---|---|
//! | 0 | the first chunk | a whole block |
//! | 1 to 999 | a further chunk | a pending block |
//! | 1000 | a whole block | a whole block |
//! | 1001 to 1999 | the last chunk | a whole block, just sealed |

use super::FireError;
use crate::{
    block::Header,
    chain::Trust,
    ingest::{Event, Origin},
    store::kv::Partials,
};

/// Added to the index of a block's last line.
const LAST: u16 = 1000;

type Events = Vec<(Origin, Event)>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PartialsChoice {
    Auto,
    Fixed(Partials),
}

/// One BLOCK line, or the chunks of one block so far.
pub struct Part {
    pub origin: Origin,
    pub header: Header,
    pub payload: Vec<u8>,
}

impl Part {
    fn into_block(self) -> (Origin, Event) {
        (self.origin, Event::Block(self.header, self.payload, Trust::Offered))
    }
}

/// The chunks of a block so far, and the index of the chunk that is due next.
struct Held {
    part: Part,
    next_index: u16,
}

/// Turns BLOCK lines into whole blocks and pending blocks, by the meaning of `partial_idx`.
pub struct Assembler {
    meaning: Option<Partials>,
    stored: Option<Partials>,
    /// A block that is not yet known to be whole.
    held: Option<Held>,
    max_bytes: u64,
}

impl Assembler {
    pub fn new(choice: Option<PartialsChoice>, stored: Option<Partials>, max_bytes: u64) -> Self {
        let meaning = match choice {
            None => stored,
            Some(PartialsChoice::Auto) => None,
            Some(PartialsChoice::Fixed(meaning)) => Some(meaning),
        };
        Self { meaning, stored, held: None, max_bytes }
    }

    /// Handles an INIT line. `suggests_flash` is set for a 3.1 INIT with a node name, because every
    /// such node prints pending blocks.
    pub fn init(&mut self, origin: &Origin, suggests_flash: bool, events: &mut Events) {
        if self.meaning == Some(Partials::Chunks)
            && let Some(Held { part, .. }) = self.held.take()
        {
            let id = part.header.id;
            tracing::warn!("{origin}the node restarted before the last chunk of block {id}");
        }
        if let Some(meaning) = self.meaning.or(suggests_flash.then_some(Partials::Flash)) {
            self.decide(meaning, origin, events);
        }
    }

    /// Handles a BLOCK line. `index` is `None` in the layout that has no `partial_idx`.
    pub fn push(
        &mut self,
        part: Part,
        index: Option<u16>,
        events: &mut Events,
    ) -> Result<(), FireError> {
        let index = index.unwrap_or(LAST);
        if self.meaning.is_none() {
            let ambiguous = || FireError::Ambiguous { block: part.header.id.clone(), index };
            let evidence = match &self.held {
                None if index.is_multiple_of(LAST) => None,
                Some(Held { part: held, .. })
                    if held.header.id == part.header.id && index % LAST == 1 =>
                {
                    Some(Partials::Chunks)
                }
                Some(Held { part: held, .. }) if held.header.id.hash == part.header.parent.hash => {
                    Some(Partials::Flash)
                }
                _ => return Err(ambiguous()),
            };
            if let Some(meaning) = evidence {
                self.decide(meaning, &part.origin, events);
            }
        }
        match self.meaning {
            Some(Partials::Flash) if (1..LAST).contains(&index) => {
                events.push((part.origin, Event::PendingBlock(part.header, part.payload)));
            }
            Some(Partials::Flash) => events.push(part.into_block()),
            // While undecided, index 0 is held and index 1000 goes out, just as with chunks.
            Some(Partials::Chunks) | None => events.extend(self.join(part, index)?),
        }
        Ok(())
    }

    /// Handles the end of the input. It fails if a block is still held, and drops that block.
    pub fn finish(&mut self) -> Result<(), (Origin, FireError)> {
        let Some(Part { origin, header, .. }) = self.held.take().map(|held| held.part) else {
            return Ok(());
        };
        Err(match self.meaning {
            None => (origin, FireError::Undecided(header.id)),
            Some(_) => (origin, FireError::Unfinished(header.id)),
        })
    }

    fn decide(&mut self, meaning: Partials, origin: &Origin, events: &mut Events) {
        self.meaning = Some(meaning);
        if self.stored.replace(meaning) != Some(meaning) {
            events.push((origin.clone(), Event::Partials(meaning)));
        }
        let whole = self.held.take_if(|_| meaning == Partials::Flash);
        events.extend(whole.map(|held| held.part.into_block()));
    }

    fn join(&mut self, part: Part, index: u16) -> Result<Option<(Origin, Event)>, FireError> {
        let held = self.held.take();
        let expected = held.as_ref().map_or(0, |held| held.next_index);
        if index % LAST != expected {
            return Err(FireError::ChunkOrder { block: part.header.id, index, expected });
        }
        let joined = match held {
            None => part,
            Some(Held { part: held, .. }) if held.header != part.header => {
                return Err(FireError::ChunkHeader(held.header.id));
            }
            Some(Held { part: held, .. })
                if (held.payload.len() + part.payload.len()) as u64 > self.max_bytes =>
            {
                return Err(FireError::ChunksTooLong(held.header.id, self.max_bytes));
            }
            Some(Held { part: mut held, .. }) => {
                held.payload.extend_from_slice(&part.payload);
                held
            }
        };
        if index >= LAST {
            return Ok(Some(joined.into_block()));
        }
        self.held = Some(Held { part: joined, next_index: expected + 1 });
        Ok(None)
    }
}
