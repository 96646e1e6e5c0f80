//! Describes a protocol for people: with its tokens, its name, and its amounts in whole units. Every
//! method blocks the thread.

use alloy_primitives::U256;
use serde_json::{Value, json};

use super::{
    families,
    family::Family,
    names, shapes,
    state::{self, State},
    tokens::{Token, TokenTable},
    units,
};
use crate::store::{
    Read, StoreError,
    kv::{ChainKey, Proof, Protocol, Volume},
};

/// A fee is stored in millionths.
const FEE_DECIMALS: u8 = 6;

pub struct Describer<'a, R> {
    pub store: &'a R,
    pub chain: ChainKey,
    pub table: &'a TokenTable,
    /// Whether the store may have what the upstream said of tokens. During a replay it has not.
    pub has_facts: bool,
}

impl<R: Read> Describer<'_, R> {
    pub fn tokens(
        &self,
        family: &dyn Family,
        record: &Protocol,
        state: &State,
    ) -> Result<Vec<Token>, StoreError> {
        let addresses = shapes::token_addresses(family, record, state);
        let get = |address| match self.has_facts {
            true => self.table.get(self.store, self.chain, address),
            false => Ok(self.table.without_facts(address)),
        };
        addresses.into_iter().map(get).collect()
    }

    /// Returns a `ProtocolStateUpdate` without its delta and its block.
    pub(super) fn update(
        &self,
        family: &dyn Family,
        record: &Protocol,
        state: &State,
        traded: Option<&Volume>,
    ) -> Result<Value, StoreError> {
        let tokens = self.tokens(family, record, state)?;
        let price = family.price(state);
        Ok(json!({
            "protocol_id": shapes::protocol_id(family, record.address),
            "address": shapes::address(record.address),
            "verified": record.proof.is_some(),
            "price": price,
            "decimal_price": decimal_price(record, price, &tokens),
            "volume": traded.and_then(|traded| volume(traded, &tokens)),
            "readable": family.readable(state, &tokens),
            "tokens": tokens,
            // The field is always present, so that when two updates are merged the later one decides.
            "removed": false,
        }))
    }

    /// Reads a stored protocol's state and tokens.
    pub fn open<'p>(&self, record: &'p Protocol) -> Result<Description<'p>, StoreError> {
        let family = families::stored(&record.family)?;
        let state = state::parse(&record.state)?;
        let tokens = self.tokens(family, record, &state)?;
        Ok(Description {
            record,
            family,
            name: names::name(self.table, family, record),
            state,
            tokens,
        })
    }
}

pub struct Description<'a> {
    pub record: &'a Protocol,
    pub family: &'static dyn Family,
    name: Option<String>,
    state: State,
    pub tokens: Vec<Token>,
}

impl Description<'_> {
    /// Turns one of the protocol's prices from smallest units into whole ones.
    pub fn price(&self, raw: Option<f64>) -> Option<String> {
        decimal_price(self.record, raw, &self.tokens)
    }

    /// Returns what an entry of the list and a snapshot have in common.
    pub fn summary(&self) -> Value {
        let Self { record, family, name, state, tokens } = self;
        json!({
            "address": shapes::address(record.address),
            "contract": shapes::address(record.contract()),
            "market_id": record.market.map(|market| const_hex::encode_prefixed(market.id)),
            "protocol_id": shapes::protocol_id(*family, record.address),
            "name": name,
            "family": record.family,
            "exchange": record.exchange,
            "parent": record.parent.map(shapes::address),
            "verified": record.proof.is_some(),
            "verified_by": record.proof,
            "tokens": tokens,
            "fee": record.fee.map(|fee| units::whole(U256::from(fee), FEE_DECIMALS)),
            "price": self.price(family.price(state)),
        })
    }

    pub fn snapshot(self) -> Value {
        let mut body = self.summary();
        body["readable"] = self.family.readable(&self.state, &self.tokens);
        body["total_volume"] = volume(&self.record.volume, &self.tokens).into();
        body["first_block"] = self.record.first_block.into();
        body["block_number"] = self.record.updated_block.into();
        body["timestamp_ms"] = self.record.updated_time.into();
        self.state.into_iter().for_each(|(id, value)| body[id] = value);
        body
    }
}

/// Known code has the family's curve, whatever a trader chose to overpay.
fn decimal_price(record: &Protocol, raw: Option<f64>, tokens: &[Token]) -> Option<String> {
    let is_price = !record.has_other_curve || record.proof == Some(Proof::Create2);
    units::price(raw.filter(|_| is_price), tokens)
}

/// Prints how much of each of two tokens was traded, if anything was.
pub fn volume(volume: &Volume, tokens: &[Token]) -> Option<Vec<Option<String>>> {
    let amounts = volume.amounts().into_iter().zip(tokens);
    let whole = amounts.map(|(amount, token)| units::amount(Some(amount), Some(token)));
    (volume.trades > 0 && tokens.len() == 2).then(|| whole.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_family_has_a_field_that_would_hide_one_of_the_snapshot() {
        let record = Protocol::default();
        for family in families::all() {
            let (state, tokens) = (State::new(), Vec::new());
            let common =
                Description { record: &record, family, name: None, state, tokens }.snapshot();
            assert!(
                family.unknown().keys().all(|id| common.get(id).is_none()),
                "{}",
                family.about().name
            );
        }
    }
}
