//! The kinds of chain that blocklog understands, a folder for each.

pub mod evm;
