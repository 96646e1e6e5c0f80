//! The names of verified pools, such as `uniswap_v3_usdc_eth_500`, and finding a protocol by any text
//! that stands for it.
//!
//! A name is stored with its tokens' addresses, and listed symbols take their places only when it is
//! printed or read. So a new token list needs no replay, and a stranger's symbol never gets into a name.

use alloy_primitives::{Address, B256, keccak256};

use super::{Directory, families, family::Family, protocols::stand_in, shapes, tokens::TokenTable};
use crate::store::{
    Read, StoreError,
    kv::{Account, ChainKey, NameKey, Protocol, ProtocolKey},
};

fn slug(exchange: &str) -> String {
    exchange.to_ascii_lowercase().replace(' ', "_")
}

/// Prints the name of a verified protocol with two tokens.
fn print(
    family: &dyn Family,
    record: &Protocol,
    token: impl Fn(Address) -> Option<String>,
) -> Option<String> {
    let [first, second] = record.tokens[..] else { return None };
    record.proof?;
    let token = |it: Account| token(it.into()).unwrap_or_else(|| const_hex::encode_prefixed(it));
    let exchange = record.exchange.as_deref().map_or(family.about().slug.to_owned(), slug);
    // The pools of an operator's factory must not take the names of those that are built in.
    let factory = record.parent.filter(|_| record.exchange.is_none());
    let factory = factory.map(|it| const_hex::encode_prefixed(&it[..4])).unwrap_or_default();
    let parts = [exchange, token(first), token(second), record.qualifier.clone(), factory];
    Some(Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("_"))
}

pub fn name(table: &TokenTable, family: &dyn Family, record: &Protocol) -> Option<String> {
    // A pool that cannot hold the chain's own coin calls the wrapped one by its name.
    let is_coin = |token| record.market.is_none() && table.wrapped == Some(token);
    print(family, record, |token| table.name(if is_coin(token) { Address::ZERO } else { token }))
}

/// Returns the key under which a protocol is found by its name, if it has one.
pub fn key(chain: ChainKey, family: &dyn Family, record: &Protocol) -> Option<NameKey> {
    print(family, record, |_| None).map(|name| key_of(chain, &name))
}

fn key_of(chain: ChainKey, name: &str) -> NameKey {
    NameKey(chain, Address::from_word(keccak256(name)).into_array())
}

/// Finds a protocol by its address, its id, its name or its market's id. It blocks the thread.
pub fn find(
    store: &impl Read,
    chain: ChainKey,
    directory: &Directory,
    text: &str,
) -> Result<Option<Protocol>, StoreError> {
    let text = text.to_ascii_lowercase();
    let get = |address: Address| store.get(&ProtocolKey(chain, address.into_array()));
    if let Ok(address) = text.parse() {
        return get(address);
    }
    if let Ok(id) = text.parse::<B256>() {
        let mut contracts = Vec::from_iter(directory.deployments.addresses());
        contracts.sort_unstable();
        return contracts.into_iter().find_map(|it| get(stand_in(it, id)).transpose()).transpose();
    }
    if let Some(address) = text.rsplit('_').next().and_then(|it| it.parse().ok())
        && let Some(found) = get(address)?
        && shapes::protocol_id(families::stored(&found.family)?, found.address) == text
    {
        return Ok(Some(found));
    }
    for (stored, has_alias) in stored_forms(&directory.tokens, &text) {
        let found = store.get(&key_of(chain, &stored))?.map(|it| get(it.0.into())).transpose()?;
        if let Some(found) = found.flatten().filter(|it| !has_alias || it.market.is_none()) {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Lists how a name may be stored, and for each form whether it reads the coin's name as the wrapped coin.
fn stored_forms(table: &TokenTable, name: &str) -> Vec<(String, bool)> {
    let abouts = families::all().map(|family| family.about());
    let exchanges = abouts.clone().flat_map(|it| it.deployments).map(|it| slug(it.exchange));
    let mut exchanges = exchanges.chain(abouts.map(|it| it.slug.to_owned()));
    let split = |exchange: String| {
        let mut parts = name.strip_prefix(&exchange)?.strip_prefix('_')?.splitn(3, '_');
        let tokens = [table.find(parts.next()?)?, table.find(parts.next()?)?];
        Some((exchange, tokens, parts.next().map(|rest| format!("_{rest}")).unwrap_or_default()))
    };
    let Some((exchange, tokens, rest)) = exchanges.find_map(split) else { return Vec::new() };
    let wrapped = tokens.map(|it| table.wrapped.filter(|_| it.is_zero()).unwrap_or(it));
    let form = |pair: [Address; 2]| {
        let [first, second] = pair.map(const_hex::encode_prefixed);
        (format!("{exchange}_{first}_{second}{rest}"), pair != tokens)
    };
    vec![form(tokens), form(wrapped)]
}

/// Whether a text has the form of something that [`find`] takes.
pub fn is_well_formed(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    text.contains('_') || text.parse::<Address>().is_ok() || text.parse::<B256>().is_ok()
}
