//! Ethereum's consensus encodings, which are what a block's hashes commit to.
//!
//! They are written straight from Firehose's messages, so a proof covers the very values that are
//! stored, whichever source they came from.

mod bloom;
pub mod encode;
pub mod layout;
mod rlp;
mod signature;

pub use self::{
    bloom::bloom,
    signature::{authority, sender},
};
