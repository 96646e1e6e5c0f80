//! Blocks and receipts as JSON-RPC gives them, and the base-detail Firehose block that they make.

mod convert;
mod json;

pub use self::{
    convert::block,
    json::{Block, Hex, Quantity, Receipt},
};
