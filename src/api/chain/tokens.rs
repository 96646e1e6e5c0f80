//! Serves `tokens`, which gives what is known of some tokens, or finds listed ones by their symbols.

use std::sync::Arc;

use alloy_primitives::Address;
use axum::{Json, extract::State};
use serde::Deserialize;

use super::{Named, Params, evm_views};
use crate::{
    api::{ApiError, Context},
    store::blocking,
    text::excerpt,
    views::tokens::Token,
};

const MAX_TOKENS: usize = 100;

#[derive(Deserialize)]
pub struct Query {
    address: Option<String>,
    symbol: Option<String>,
}

pub async fn list(
    State(context): State<Arc<Context>>,
    Named { chain, .. }: Named,
    Params(Query { address, symbol }): Params<Query>,
) -> Result<Json<Vec<Token>>, ApiError> {
    let directory = evm_views(&context, &chain)?.directory(&chain);
    let read = move || {
        let table = &directory.tokens;
        match (address, symbol) {
            (Some(_), Some(_)) => {
                Err(ApiError::bad_request("give address or symbol, and not both"))
            }
            (None, start) => {
                Ok(table.search(&start.unwrap_or_default()).take(MAX_TOKENS).cloned().collect())
            }
            (Some(list), None) => {
                let snapshot = chain.store.snapshot();
                addresses(&list)?
                    .into_iter()
                    .map(|it| Ok(table.get(&snapshot, chain.key, it)?))
                    .collect()
            }
        }
    };
    blocking(read).await.map(Json)
}

fn addresses(list: &str) -> Result<Vec<Address>, ApiError> {
    if list.split(',').count() > MAX_TOKENS {
        return Err(ApiError::bad_request(format!("address lists at most {MAX_TOKENS} tokens")));
    }
    let parse = |text: &str| {
        let invalid = |_| ApiError::bad_request(format!("{} is not an address", excerpt(text)));
        text.trim().to_ascii_lowercase().parse().map_err(invalid)
    };
    list.split(',').map(parse).collect()
}
