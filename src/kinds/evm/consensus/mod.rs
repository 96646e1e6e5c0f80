//! Ethereum's consensus encodings, which are what a block's hashes commit to.
//!
//! They are written straight from Firehose's messages, so a proof covers the very values that are
//! stored, whichever source they came from.

mod blobs;
mod bloom;
pub mod decode;
pub mod encode;
pub mod layout;
mod raw;
pub(super) mod rlp;
mod signature;

use self::blobs::blob_price;
pub use self::{
    bloom::{accrue, bloom},
    raw::RawBlock,
    signature::{authority, sender},
};
