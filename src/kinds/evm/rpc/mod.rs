//! Parses the blocks and receipts that JSON-RPC returns, and converts them to base-detail Firehose
//! blocks.

mod convert;
mod json;

pub use self::{
    convert::block,
    json::{Block, Hex, Quantity, Receipt},
};
