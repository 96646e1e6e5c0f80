//! The payload types of older blocks, which record only a kind of chain.
//!
//! Earlier releases named each of these types after its kind, except Ethereum's. A chain that is
//! stored under such a name keeps it in the store, but is served and exported under the type's real
//! name.

use crate::{
    chain::Chain,
    kinds::evm,
    wire::{TYPE_PREFIX, bstream::Protocol},
};

const KIND_PREFIX: &str = "sf.bstream.v0.";
/// The kinds whose payloads are messages of a current schema, each with that message's name.
const TYPES: [(Protocol, &str); 3] = [
    (Protocol::Eth, evm::PAYLOAD_TYPE),
    (Protocol::Eos, "sf.antelope.type.v1.Block"),
    (Protocol::Cosmos, "sf.cosmos.type.v1.Block"),
];

/// Returns the payload type for a kind. The payloads of kinds that are not in `TYPES` predate their
/// chains' current schemas, so they are named after the kind instead.
pub(super) fn type_of(kind: Protocol) -> String {
    real_name(&format!("{KIND_PREFIX}{}", kind.as_str_name())).to_owned()
}

/// Returns the current name of a payload type that may have been named after its kind.
pub fn real_name(payload_type: &str) -> &str {
    let kind = payload_type.strip_prefix(KIND_PREFIX).and_then(Protocol::from_str_name);
    TYPES.iter().find(|(known, _)| Some(*known) == kind).map_or(payload_type, |(_, name)| name)
}

/// Returns the payload type to declare to a chain. That is the name that the chain has stored, if
/// it is another name for the offered type.
pub fn stored_name(chain: &Chain, offered: &str) -> String {
    let stored = chain.state().record.payload_type.clone();
    let offered = real_name(offered);
    stored.filter(|stored| real_name(stored) == offered).unwrap_or_else(|| offered.to_owned())
}

/// Returns the type URL of a chain's payloads, for a protobuf `Any`.
pub fn type_url(chain: &Chain) -> String {
    let record = &chain.state().record;
    format!("{TYPE_PREFIX}{}", real_name(record.payload_type.as_deref().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        chain::{ChainSettings, ChainWriter, Chains},
        store::Store,
    };

    #[test]
    fn a_chain_stored_under_the_name_of_its_kind_takes_and_gives_the_real_one() {
        let folder = tempfile::tempdir().unwrap();
        let mut chains =
            Chains::load(Arc::new(Store::open(folder.path()).unwrap()), crate::kinds::ALL).unwrap();
        let settings =
            ChainSettings { name: "eos".parse().unwrap(), chain_id: None, segment_size: None };
        let chain = chains.ensure(&settings).unwrap();
        assert_eq!(stored_name(&chain, "sf.bstream.v0.EOS"), "sf.antelope.type.v1.Block");

        let mut writer = ChainWriter::open(chain.clone(), None).unwrap();
        writer.declare("sf.bstream.v0.EOS".to_owned(), false).unwrap();
        writer.commit().unwrap();
        assert_eq!(stored_name(&chain, &type_of(Protocol::Eos)), "sf.bstream.v0.EOS");
        assert_eq!(stored_name(&chain, &type_of(Protocol::Cosmos)), "sf.cosmos.type.v1.Block");
        assert_eq!(type_url(&chain), "type.googleapis.com/sf.antelope.type.v1.Block");
    }
}
