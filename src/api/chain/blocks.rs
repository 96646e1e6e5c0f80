//! Serves `blocks/recent`, which lists the newest canonical blocks, newest first.

use axum::Json;
use prost::Message;
use serde::Deserialize;
use serde_json::Value;

use super::{Named, Params, page};
use crate::{
    api::{ApiError, query::whole_number},
    chain::Chain,
    kinds::evm::{self, pb},
    store::{
        Read, ReadPool, StoreError,
        kv::{StoredBlock, SummaryKey},
    },
    views::shapes,
};

const DEFAULT_COUNT: usize = 10;
const MAX_COUNT: usize = 1000;

#[derive(Deserialize)]
pub struct Query {
    #[serde(default, deserialize_with = "whole_number")]
    n: Option<usize>,
}

pub async fn recent(
    Named { chain, .. }: Named,
    Params(query): Params<Query>,
) -> Result<Json<Vec<Value>>, ApiError> {
    let count = page::limit("n", query.n, DEFAULT_COUNT, MAX_COUNT)?;
    let read_pool = chain.read_pool_for_latest(count as u64, ReadPool::Live);
    Ok(Json(read_pool.run(move || read(&chain, count)).await?))
}

/// Describes each block, with the views' summary of it if they have reached it. It blocks the
/// thread.
fn read(chain: &Chain, count: usize) -> Result<Vec<Value>, StoreError> {
    let (blocks, finalized) = {
        let snapshot = chain.snapshot()?;
        (snapshot.recent(count)?, snapshot.meta.finalized().map(|block| block.number))
    };
    let describe = |block: StoredBlock| {
        let header = &block.header;
        let number = block.header.number();
        let summary = chain.store.snapshot().get(&SummaryKey(chain.key, number))?;
        let summary = summary.filter(|summary| summary.block == header.id);
        let gas_gwei = match &summary {
            Some(summary) => summary.gas_gwei,
            None if evm::is_evm(chain) => {
                let decoded =
                    pb::HeaderOnlyBlock::decode(chain.payload(&block)?).unwrap_or_default();
                evm::base_fee_gwei(decoded.header.as_ref())
            }
            None => None,
        };
        Ok(shapes::block(header, Some(number) <= finalized, gas_gwei, summary.as_ref()))
    };
    blocks.into_iter().map(describe).collect()
}
