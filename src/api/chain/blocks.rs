//! `GET /chain/v1/{chain}/blocks/recent`: the newest canonical blocks, newest first.

use std::sync::Arc;

use axum::{
    Json,
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
};
use serde::{Deserialize, Serialize};

use crate::{
    api::{ApiError, Context},
    block::BlockHash,
    chain::Chain,
    evm,
    store::{StoreError, blocking, kv::StoredBlock},
};

const DEFAULT_COUNT: usize = 10;
const MAX_COUNT: usize = 1000;

#[derive(Deserialize)]
pub struct Params {
    n: Option<usize>,
}

/// A value that the node cannot know is `null`.
#[derive(Serialize)]
pub struct RecentBlock {
    block_number: u64,
    hash: BlockHash,
    parent_hash: BlockHash,
    finalized: bool,
    /// These two describe a watch list, and the node keeps none.
    filter_hit: Option<bool>,
    relevant_tx_count: Option<u64>,
    gas_gwei: Option<f64>,
    timestamp_ms: u64,
}

pub async fn recent(
    State(context): State<Arc<Context>>,
    chain: Result<Path<String>, PathRejection>,
    params: Result<Query<Params>, QueryRejection>,
) -> Result<Json<Vec<RecentBlock>>, ApiError> {
    let chain = context.chain(&chain?).map_err(ApiError::not_found)?;
    let count = params?.n.unwrap_or(DEFAULT_COUNT);
    if !(1..=MAX_COUNT).contains(&count) {
        return Err(ApiError::bad_request(format!("n must be from 1 to {MAX_COUNT}")));
    }
    Ok(Json(blocking(move || read(&chain, count)).await?))
}

fn read(chain: &Chain, count: usize) -> Result<Vec<RecentBlock>, StoreError> {
    let is_evm = evm::is_evm(chain);
    let (blocks, finalized) = {
        let view = chain.view()?;
        (view.recent(count)?, view.tip.finalized().map(|block| block.number))
    };
    let describe = |block: StoredBlock| {
        Ok(RecentBlock {
            block_number: block.header.number(),
            finalized: Some(block.header.number()) <= finalized,
            filter_hit: None,
            relevant_tx_count: None,
            gas_gwei: if is_evm { evm::base_fee_gwei(chain.payload(&block)?) } else { None },
            timestamp_ms: block.header.timestamp_millis(),
            hash: block.header.id.hash,
            parent_hash: block.header.parent.hash,
        })
    };
    blocks.into_iter().map(describe).collect()
}
