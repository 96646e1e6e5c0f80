//! Asks an upstream for what the store lacks. Wherever the store has blocks, it decides, because an
//! upstream may be ahead, behind or on another fork.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use serde_json::json;

use super::{
    error::RpcError,
    methods::GET_LOGS,
    params::Params,
    read::{self, Lack, Missing, logs},
    session::Session,
};
use crate::{
    json::Document,
    kinds::evm::{render::object, rpc::parse_number},
    ranges::Ranges,
};

impl Session {
    /// Appends the result of a call that the store could not answer.
    pub(super) async fn answer_missing(
        self: &Arc<Self>,
        name: &'static str,
        Lack { params, otherwise, missing }: Lack,
        out: &mut Vec<u8>,
    ) -> Result<(), RpcError> {
        let found = match missing {
            _ if !self.rpc.proxy.has_upstream(&self.chain) => None,
            Missing::Logs(numbers) => self.join_logs(&params, numbers).await?,
            Missing::Data => self.ask(name, params).await?,
            Missing::Hash { hash, found_by } => {
                let probe = match found_by {
                    BLOCK_BY_HASH => vec![json!(hash), json!(false)],
                    _ => vec![json!(hash)],
                };
                match self.is_in_missing_block(found_by, Params(probe)).await? {
                    true => self.ask(name, params).await?,
                    false => None,
                }
            }
        };
        match (found, otherwise) {
            (Some(result), _) => out.extend_from_slice(&result),
            (None, Some(error)) => return Err(error),
            (None, None) => out.extend_from_slice(b"null"),
        }
        Ok(())
    }

    /// Returns an upstream's result, or `None` if it has none or lacks the method.
    async fn ask(&self, name: &'static str, params: Params) -> Result<Option<Bytes>, RpcError> {
        match self.rpc.proxy.call(&self.chain, name, params, false).await {
            Err(error) if error.code == RpcError::NO_METHOD => Ok(None),
            outcome => outcome.map(|result| Some(result).filter(|it| it != "null")),
        }
    }

    /// Whether an upstream puts a block or a transaction at a number that the store lacks.
    async fn is_in_missing_block(
        &self,
        found_by: &'static str,
        params: Params,
    ) -> Result<bool, RpcError> {
        let meta = &self.chain.state().meta;
        if meta.missing_from(0).is_none() && meta.coverage.holes.is_empty() {
            return Ok(false);
        }
        let found = self.ask(found_by, params).await?.and_then(|it| Document::parse(it).ok());
        let field = if found_by == BLOCK_BY_HASH { "number" } else { "blockNumber" };
        let number = found.and_then(|it| parse_number(it.json().get(field)).ok());
        Ok(number.is_some_and(|number| meta.missing_from(number).is_some()))
    }

    /// Takes the logs of stored blocks from the store and the others from an upstream, and joins
    /// them. Returns `None` if a part is to be had from neither.
    async fn join_logs(
        self: &Arc<Self>,
        params: &Params,
        numbers: Range<u64>,
    ) -> Result<Option<Bytes>, RpcError> {
        let stored: Ranges = self.chain.state().meta.contiguous_ranges().collect();
        let all = Ranges::from_iter([numbers.clone()]);
        let (lacking, held) = (all.without(&stored), all.shared_with(&stored));
        let mut parts = Vec::from_iter(lacking.iter().chain(held.iter()));
        parts.sort_by_key(|part| part.start);

        let mut out = vec![b'['];
        let mut count = 0;
        for part in parts {
            // A client can only be told to shorten its range at the end.
            let is_first = part.start == numbers.start;
            let shorten = || RpcError::too_many_results(count, numbers.start, part.start - 1);
            let logs = match self.logs_of(params.with_ends(&part)).await {
                Ok(Some(logs)) => logs,
                Ok(None) => return Ok(None),
                Err(error) if error.code == RpcError::TOO_MANY && !is_first => {
                    return Err(shorten());
                }
                Err(error) => return Err(error),
            };
            if out.len() + logs.json().raw().len() > self.rpc.options.max_result_bytes && !is_first
            {
                return Err(shorten());
            }
            for log in logs.json().items() {
                out.extend_from_slice(log.raw().as_bytes());
                out.push(b',');
                count += 1;
            }
        }
        object::close(&mut out, b']');
        Ok(Some(out.into()))
    }

    /// Returns the logs of a range that is either stored or missing as a whole.
    async fn logs_of(self: &Arc<Self>, params: Params) -> Result<Option<Document>, RpcError> {
        let mut text = Vec::new();
        let text = match read::run(self, logs::get_logs, params, &mut text).await? {
            None => Some(text.into()),
            Some(lack) => self.ask(GET_LOGS, lack.params).await?,
        };
        Ok(text.and_then(|it: Bytes| Document::parse(it).ok()).filter(|it| it.json().is_array()))
    }
}

/// These two methods find the block that a hash belongs to.
pub const BLOCK_BY_HASH: &str = "eth_getBlockByHash";
pub const TRANSACTION_BY_HASH: &str = "eth_getTransactionByHash";
