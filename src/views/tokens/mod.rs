//! What is known of tokens: from the built-in table, from the operator's lists, and from the upstream.
//!
//! The first two are **listed**, and win in that order. Only they lend their symbols to pools' names.

mod built_in;
pub mod list;
pub mod symbol;

use std::collections::{HashMap, HashSet};

use alloy_primitives::Address;
use serde::{Serialize, Serializer};

use self::list::ListedToken;
use crate::store::{
    Read, StoreError,
    kv::{ChainKey, TokenFacts, TokenKey},
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Token {
    #[serde(serialize_with = "with_checksum")]
    pub address: Address,
    pub symbol: Option<String>,
    pub decimals: Option<u8>,
    pub listed: bool,
}

fn with_checksum<S: Serializer>(address: &Address, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(address)
}

/// The listed tokens of one chain.
#[derive(Default)]
pub struct TokenTable {
    /// In the order in which they were listed.
    listed: indexmap::IndexMap<Address, Token>,
    /// The first token with each symbol, by that symbol as it stands in a name.
    by_name: HashMap<String, Address>,
    likenesses: HashSet<String>,
    /// The token that wraps the chain's own coin.
    pub wrapped: Option<Address>,
}

impl TokenTable {
    pub fn new(chain_id: u64, lists: &[ListedToken]) -> Self {
        let built_in = built_in::of(chain_id);
        let mut table = Self { wrapped: built_in.get(1).map(|it| it.2), ..Self::default() };
        let own = lists.iter().filter(|it| it.chain_id.is_none_or(|id| id == chain_id));
        let own = own.map(|it| (it.symbol.as_str(), it.decimals, it.address));
        for (text, decimals, address) in built_in.iter().copied().chain(own) {
            if table.listed.contains_key(&address) {
                continue;
            }
            let text = symbol::clean(text);
            let name = symbol::in_name(&text);
            // In a name, 0x starts an address.
            if !name.is_empty() && !name.starts_with("0x") {
                table.by_name.entry(name).or_insert(address);
            }
            table.likenesses.insert(symbol::likeness(&text));
            let token =
                Token { address, symbol: Some(text), decimals: Some(decimals), listed: true };
            table.listed.insert(address, token);
        }
        table
    }

    pub fn is_listed(&self, address: &Address) -> bool {
        self.listed.contains_key(address)
    }

    /// Returns all that is known of a token. It blocks the thread.
    pub fn get(
        &self,
        store: &impl Read,
        chain: ChainKey,
        address: Address,
    ) -> Result<Token, StoreError> {
        match self.listed.get(&address) {
            Some(token) => Ok(token.clone()),
            None => Ok(self.unlisted(address, store.get(&TokenKey(chain, address.into_array()))?)),
        }
    }

    /// Returns a token as the lists alone know it.
    pub fn without_facts(&self, address: Address) -> Token {
        self.listed.get(&address).cloned().unwrap_or_else(|| self.unlisted(address, None))
    }

    /// A symbol that could pass for a listed one says that it is not. Letters of other scripts can look
    /// like any, so all of those do.
    fn unlisted(&self, address: Address, facts: Option<TokenFacts>) -> Token {
        let TokenFacts { symbol, decimals, .. } = facts.unwrap_or_default();
        let is_alike = |it: &str| self.likenesses.contains(&symbol::likeness(it));
        // What follows a run of spaces may be out of sight.
        let may_pass = |it: &str| !it.is_ascii() || is_alike(it) || it.contains("  ");
        let symbol = symbol.map(|it| if may_pass(&it) { format!("{it} (unlisted)") } else { it });
        Token { address, symbol, decimals, listed: false }
    }

    /// Returns the listed tokens whose symbols start with this text in any case, exact matches first.
    pub fn search(&self, text: &str) -> impl Iterator<Item = &Token> {
        let text = text.trim().to_lowercase();
        let symbol = |token: &Token| token.symbol.as_deref().unwrap_or_default().to_lowercase();
        let mut found =
            Vec::from_iter(self.listed.values().filter(|it| symbol(it).starts_with(&text)));
        found.sort_by_cached_key(|it| symbol(it) != text);
        found.into_iter()
    }

    /// Returns the symbol that stands for a token in names, if it has one to itself.
    pub fn name(&self, address: Address) -> Option<String> {
        let name = symbol::in_name(self.listed.get(&address)?.symbol.as_deref()?);
        (self.by_name.get(&name) == Some(&address)).then_some(name)
    }

    /// Reads an address, or a listed symbol in any case.
    pub fn find(&self, text: &str) -> Option<Address> {
        let address = text.to_ascii_lowercase().parse().ok();
        address.or_else(|| self.by_name.get(&symbol::in_name(text)).copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unlisted_token_cannot_pass_for_a_listed_one() {
        let table = TokenTable::new(1, &[]);
        let shown = |symbol: &str| {
            let facts = TokenFacts { symbol: Some(symbol.to_owned()), ..TokenFacts::default() };
            table.unlisted(Address::repeat_byte(1), Some(facts)).symbol.unwrap()
        };
        for symbol in [
            "USDC",
            "usdc",
            "U.S.D.C",
            "$USDC",
            "U$DC",
            "U5DC",
            "DAl",
            "L|NK",
            "VVETH",
            "USDC   x",
            "USD\u{421}",
        ] {
            assert_eq!(shown(symbol), format!("{symbol} (unlisted)"));
        }
        assert_eq!([shown("PEPE"), shown("<b>")], ["PEPE", "<b>"]);
    }

    #[test]
    fn the_first_entry_for_an_address_or_a_symbol_wins() {
        let usdc = TokenTable::new(1, &[]).find("USDC").unwrap();
        let other = Address::repeat_byte(1);
        let entry = |chain_id, address, symbol: &str| ListedToken {
            chain_id: Some(chain_id),
            address,
            symbol: symbol.to_owned(),
            decimals: 2,
        };
        let entries = [entry(2, other, "FAR"), entry(1, usdc, "NEW"), entry(1, other, "usdc")];
        let table = TokenTable::new(1, &entries);
        assert_eq!(
            [table.find("far"), table.find("new"), table.find("usdc")],
            [None, None, Some(usdc)]
        );
        assert_eq!([table.name(usdc), table.name(other)], [Some("usdc".to_owned()), None]);
        assert!(table.search("USDC").map(|it| it.decimals).eq([Some(6), Some(2)]));
    }
}
