//! What a source hands to the pipeline, and how it fails.

use std::{fmt, io, sync::Arc};

use super::{dbin::DbinError, era::EraError, fire::FireError};
use crate::{
    block::{BlockRef, Header},
    chain::{Trust, WriteError},
    store::{
        StoreError,
        kv::{Evidence, Partials},
    },
};

/// Something that a source reports about its chain. `P` is the type of a block's payload, which
/// changes on the way through the pipeline.
#[derive(Debug, PartialEq, Eq)]
pub enum Event<P = Vec<u8>> {
    /// Says what type of payload the following blocks have, and whether they are simulated.
    Declare {
        payload_type: String,
        simulated: bool,
    },
    Partials(Partials),
    ChainId(u64),
    /// Says which checks have held on the source's blocks.
    Evidence(Evidence),
    /// Says that this block, which comes next, could not be proven.
    Unproven(BlockRef),
    Block(Header, P, Trust),
    /// A block that the source has lost to a reorg. The source has kept only its header.
    Orphan(Header),
    /// The source's chain now ends with this block, though it was longer.
    Head(BlockRef),
    /// This block and all below it are final.
    Final(BlockRef),
    /// The block that the node is still building. It is never stored.
    PendingBlock(Header, Vec<u8>),
    /// The node is gone, and so is the block that it was building.
    Disconnected,
}

impl<P> Event<P> {
    pub(super) fn try_map<Q>(
        self,
        change: impl FnOnce(&BlockRef, P) -> Result<Q, IngestError>,
    ) -> Result<Event<Q>, IngestError> {
        Ok(match self {
            Self::Block(header, payload, trust) => {
                let payload = change(&header.id, payload)?;
                Event::Block(header, payload, trust)
            }
            Self::Declare { payload_type, simulated } => Event::Declare { payload_type, simulated },
            Self::Partials(partials) => Event::Partials(partials),
            Self::ChainId(id) => Event::ChainId(id),
            Self::Evidence(evidence) => Event::Evidence(evidence),
            Self::Unproven(block) => Event::Unproven(block),
            Self::Orphan(header) => Event::Orphan(header),
            Self::Head(block) => Event::Head(block),
            Self::Final(block) => Event::Final(block),
            Self::PendingBlock(header, payload) => Event::PendingBlock(header, payload),
            Self::Disconnected => Event::Disconnected,
        })
    }
}

/// Receives what a reader finds.
pub trait Sink {
    fn event(&mut self, origin: Origin, event: Event) -> Result<(), IngestError>;

    /// Receives the start of a line that is neither INIT nor BLOCK, and was skipped.
    fn skipped(&mut self, _line: &[u8]) {}
}

/// Where in its input an event or a fault was found. It prints as a prefix for a message.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Origin {
    pub file: Option<Arc<str>>,
    pub line: Option<u64>,
}

impl Origin {
    /// Returns an origin that is a whole file or an endpoint, with no line number.
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        Self { file: Some(name.into()), line: None }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{file}: ")?;
        }
        self.line.map_or(Ok(()), |line| write!(f, "line {line}: "))
    }
}

/// Why a source stopped. Everything that came before the fault is stored.
#[derive(Debug, thiserror::Error)]
pub enum IngestError {
    #[error("{0}{1}")]
    Input(Origin, FireError),
    #[error("{0}{1}")]
    Chain(Origin, WriteError),
    #[error("{0}{1}. Nothing of this file was stored")]
    Dbin(Origin, DbinError),
    #[error("{0}{1}. Nothing of this file was stored")]
    Era(Origin, EraError),
    /// An endpoint failed in a way that may be temporary.
    #[error("{0}{1}")]
    Remote(Origin, String),
    /// The input was good, but a backfill could not do all that it was asked to.
    #[error("{0}{1}")]
    Unfinished(Origin, String),
    #[error("cannot {0}: {1}")]
    Io(String, io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("ingest stopped on an internal fault, which the log describes. Restart blocklog")]
    Panicked,
    /// Tells the code that feeds the pipeline to give up. The pipeline reports the reason itself.
    #[error("ingest has stopped")]
    Stopped,
}

impl IngestError {
    pub(super) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |error| Self::Io(action.into(), error)
    }

    /// Runs `work`, so that even a panic shows as a failed source instead of a silent one.
    pub(super) fn catching<T>(work: impl FnOnce() -> Result<T, Self>) -> Result<T, Self> {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or(Err(Self::Panicked))
    }
}
