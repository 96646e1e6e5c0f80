//! The block log, which handles fork choice, finality, segments and reading. Reorg logic exists
//! only here.
//!
//! A chain has one [`ChainWriter`] and any number of [`Reader`]s. Neither keeps blocks in memory.
//! The block tree lives in the store, so memory is bounded however far finality lags.

mod advice;
mod archived;
pub mod choice;
mod dictionary;
mod error;
mod handle;
mod indexed;
pub mod kind;
mod meta;
mod name;
mod payload;
mod reader;
mod registry;
mod snapshot;
#[cfg(test)]
mod tests;
mod tree;
mod writer;

pub use self::{
    dictionary::{MAX_DICTIONARY_BYTES, dictionary_id},
    error::{PositionError, SetupError, WriteError},
    handle::{Chain, ChainState, Holding, Part, Pending},
    meta::ChainMeta,
    name::ChainName,
    payload::{Compressed, Compressor, STRIPPED},
    reader::{Mode, Reader, SkipIndex, Step},
    registry::{ChainSettings, Chains, MAX_CHAINS},
    snapshot::{ChainSnapshot, Fit},
    writer::{ChainWriter, Outcome, SharedWriter, Trust, manifest},
};
