//! Asks the upstream, with `eth_call`, for what a block does not give: fields that are unknown, what an
//! unverified protocol says it is, and tokens' symbols and decimals.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use alloy_primitives::{Address, U256};
use alloy_sol_types::{SolCall, sol};
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    apply::DecodedBlock,
    family::Getter,
    log::word,
    protocols::Touched,
    shapes,
    state::{set, wide},
    tokens::{TokenTable, symbol},
};
use crate::{
    block::BlockRef,
    chain::Chain,
    store::{
        Read, StoreError, Txn,
        kv::{TokenFacts, TokenKey},
    },
};

sol! {
    function symbol() returns (string);
    function decimals() returns (uint8);
}

/// Calls are made only for blocks this close to the head, because a node that is not an archive node has
/// no older state, and a replay must not run up a bill.
const DEPTH: u64 = 128;
const TIME_LIMIT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// At most this many protocols are asked what they are after one block, and as many tokens.
const MAX_ASKED: usize = 64;
/// Once one block has this many calls, no more fields are asked for.
const MAX_CALLS: usize = 512;
/// A contract that gave no answer is asked again after this many blocks.
const QUESTION_PERIOD: u64 = 1000;

/// A JSON-RPC node that can be asked for state.
pub trait EthCall: Send + Sync {
    /// Calls a contract on the state after this block. It returns `Ok(None)` if the node refuses the
    /// call, and `Err` with the cause if the node cannot be reached.
    fn call<'a>(
        &'a self,
        block: &'a BlockRef,
        contract: Address,
        input: &'a [u8],
    ) -> BoxFuture<'a, Result<Option<Vec<u8>>, String>>;
}

/// A contract and an input.
type Call = (Address, Vec<u8>);

/// The calls for one block.
pub struct Inquiry<'a> {
    pub upstream: &'a dyn EthCall,
    pub chain: &'a Chain,
    pub block: &'a BlockRef,
    /// This is told why the upstream cannot be reached.
    pub error: &'a Mutex<Option<String>>,
    pub started: Instant,
}

impl Inquiry<'_> {
    /// Fills in what it can. If the upstream cannot be reached, it retries for a while and then leaves the
    /// rest unknown.
    pub async fn complete(
        &self,
        decoded: &mut DecodedBlock<'_>,
        txn: &Txn,
        table: &TokenTable,
    ) -> Result<(), StoreError> {
        if self.may_call() {
            self.ask_protocols(decoded).await;
            self.ask_tokens(decoded, txn, table).await?;
        }
        Ok(())
    }

    fn may_call(&self) -> bool {
        let head = self.chain.state().meta.head().map(|head| head.number());
        head.is_some_and(|head| head < self.block.number + DEPTH)
            && self.started.elapsed() < TIME_LIMIT
    }

    async fn ask_protocols(&self, decoded: &mut DecodedBlock<'_>) {
        let number = self.block.number;
        let deployments = decoded.protocols.deployments;
        // Any contract can make up markets by the thousand, and each call is paid for.
        let all = decoded.protocols.touched.values_mut();
        let mut all =
            Vec::from_iter(all.filter(|it| it.record.market.is_none() || it.has_known_layout()));
        all.sort_by_key(|it| it.record.proof.is_none());
        let mut calls = BTreeSet::new();
        let mut asked = BTreeMap::new();
        for touched in &all {
            if calls.len() < MAX_CALLS
                && (touched.record.proof.is_some() || touched.state != touched.before)
            {
                calls.extend(unknown_fields(touched).map(|(_, it)| (touched.contract(), it.input)));
            }
            let questions = touched.family.questions(touched.market_id());
            let is_due = !touched.is_identified() && touched.record.next_question <= number;
            if is_due && !questions.is_empty() && asked.len() < MAX_ASKED {
                calls.extend(questions.iter().map(|input| (touched.contract(), input.clone())));
                asked.insert(touched.record.address, questions);
            }
        }

        let answers = self.ask(calls).await;
        for touched in &mut all {
            let contract = touched.contract();
            let answer = |input| answers.get(&(contract, input)).map(Vec::as_slice);
            let values =
                unknown_fields(touched).filter_map(|(id, Getter { input, word: index })| {
                    Some((id, wide(word(answer(input)?.get(32 * index..32 * (index + 1))?))))
                });
            let values = Vec::from_iter(values);
            set(&mut touched.state, values);

            let questions = asked.remove(&touched.record.address);
            let given: Option<Vec<_>> =
                questions.and_then(|all| all.into_iter().map(answer).collect());
            let Some(given) = given else { continue };
            let identity = touched.family.identity(contract, &given);
            touched.record.next_question =
                identity.as_ref().map_or(number + QUESTION_PERIOD, |_| u64::MAX);
            identity.into_iter().for_each(|identity| touched.claim(deployments, identity));
        }
    }

    async fn ask_tokens(
        &self,
        decoded: &mut DecodedBlock<'_>,
        txn: &Txn,
        table: &TokenTable,
    ) -> Result<(), StoreError> {
        let number = self.block.number;
        let all = decoded.protocols.touched.values();
        let all = all.flat_map(|it| shapes::token_addresses(it.family, &it.record, &it.state));
        let mut due = Vec::new();
        for token in BTreeSet::from_iter(all.filter(|it| !it.is_zero() && !table.is_listed(it))) {
            let facts = txn.get(&TokenKey(self.chain.key, token.into_array()))?.unwrap_or_default();
            if facts.next_question <= number && due.len() < MAX_ASKED {
                due.push((token, facts));
            }
        }
        let inputs = [symbolCall::SELECTOR, decimalsCall::SELECTOR];
        let calls = |token: Address| inputs.map(|input| (token, input.to_vec()));
        let answers = self.ask(due.iter().flat_map(|(token, _)| calls(*token)).collect()).await;
        for (token, known) in due {
            let [Some(symbol), Some(decimals)] = calls(token).map(|call| answers.get(&call)) else {
                continue;
            };
            let decimals =
                decimals.get(..32).and_then(|it| U256::from_be_slice(it).try_into().ok());
            let (symbol, decimals) =
                (symbol::decode(symbol).or(known.symbol), decimals.or(known.decimals));
            let is_whole = symbol.is_some() && decimals.is_some();
            let next_question = if is_whole { u64::MAX } else { number + QUESTION_PERIOD };
            decoded.tokens.push((token, TokenFacts { symbol, decimals, next_question }));
        }
        Ok(())
    }

    /// Returns the answers. That of a refused call is empty, and that of a call which failed is missing.
    async fn ask(&self, mut calls: BTreeSet<Call>) -> BTreeMap<Call, Vec<u8>> {
        let mut answers = BTreeMap::new();
        while !calls.is_empty() && self.may_call() {
            let outcomes =
                calls.iter().map(|(to, input)| self.upstream.call(self.block, *to, input));
            let outcomes = join_all(outcomes).await;
            for (call, outcome) in std::mem::take(&mut calls).into_iter().zip(outcomes) {
                match outcome {
                    Ok(answer) => drop(answers.insert(call, answer.unwrap_or_default())),
                    Err(cause) => {
                        *self.error.lock() = Some(cause);
                        calls.insert(call);
                    }
                }
            }
            if !calls.is_empty() {
                sleep(RETRY_PAUSE).await;
            }
        }
        answers
    }
}

/// Lists the fields that are unknown and that a call can give.
fn unknown_fields(touched: &Touched) -> impl Iterator<Item = (&'static str, Getter)> {
    let fields = touched.family.stored_fields(touched.market_id()).into_iter();
    let unknown = fields.filter(|field| touched.state.get(field.id).is_none_or(|it| it.is_null()));
    unknown.filter_map(|field| Some((field.id, field.getter?)))
}
