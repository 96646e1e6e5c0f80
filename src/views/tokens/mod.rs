//! What is known of tokens.

pub mod list;
pub mod symbol;
