//! The methods that say what chain and what node this is.

use alloy_primitives::keccak256;

use super::{Stop, View};
use crate::{
    api::rpc::{error::RpcError, params},
    chain::Chain,
    kinds::evm::render::object,
};

pub fn constant(out: &mut Vec<u8>, json: &str) -> Result<(), Stop> {
    out.extend_from_slice(json.as_bytes());
    Ok(())
}

pub fn block_number(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    object::quantity(out, view.head()?);
    Ok(())
}

/// A simulated chain that was given no id has the one that development chains use.
pub fn id_of(chain: &Chain) -> Option<u64> {
    let record = &chain.state().record;
    record.chain_id.or(record.simulated.then_some(1337))
}

fn known_id(view: &View) -> Result<u64, Stop> {
    let name = view.chain.name();
    let unknown = format!("the id of chain {name} is not known. Start the node with --chain-id");
    view.chain_id().ok_or_else(|| view.lacks(RpcError::server(unknown)))
}

pub fn chain_id(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    known_id(view).map(|id| object::quantity(out, id))
}

pub fn net_version(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    known_id(view).map(|id| object::text(out, &id.to_string()))
}

pub fn client_version(_: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    constant(out, concat!("\"blocklog/v", env!("CARGO_PKG_VERSION"), "\""))
}

pub fn sha3(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    object::data(out, &keccak256(view.params.get(0, params::bytes)?)[..]);
    Ok(())
}
