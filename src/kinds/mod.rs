//! The kinds of chain that blocklog understands, a folder for each. Any other is served as opaque
//! payloads.

pub mod evm;
#[cfg(test)]
mod toy;

use crate::chain::kind::Kinds;

/// To add a kind, implement [`ChainKind`](crate::chain::kind::ChainKind) in a folder and list it here.
pub const ALL: Kinds = Kinds(&[
    &evm::Evm,
    #[cfg(test)]
    &toy::Toy,
]);
