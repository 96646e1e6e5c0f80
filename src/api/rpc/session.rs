//! Answers the calls of one request or one WebSocket.

use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Rpc,
    call::Call,
    error::RpcError,
    log_filter::LogFilter,
    methods::{self, GET_LOGS, Handler},
    params::{self, BlockId, Params},
    read::{self, Lack, Method, logs},
    subscriptions::{Subscription, Subscriptions},
    watch::{Interest, Watch},
};
use crate::{api::auth::Principal, chain::Chain, json::Document, kinds::evm::rpc::parse_number};

/// How many calls of a batch are worked on at once.
const CALLS_AT_ONCE: usize = 16;

pub struct Session {
    pub rpc: Arc<Rpc>,
    pub chain: Arc<Chain>,
    pub principal: Option<Principal>,
    /// Only a WebSocket has these.
    pub subscriptions: Option<Subscriptions>,
}

pub struct Reply {
    pub text: Vec<u8>,
    /// Whether it tells the client to slow down.
    pub is_busy: bool,
    /// A new subscription, which must not start before the reply has been sent.
    pub subscription: Option<Subscription>,
}

impl Session {
    pub async fn answer(self: Arc<Self>, call: Call) -> Reply {
        let mut text = call.id.start_result();
        let mut subscription = None;
        let outcome = self.dispatch(&call, &mut text, &mut subscription).await;
        match &outcome {
            Ok(()) => text.push(b'}'),
            Err(error) => text = call.id.error(error),
        }
        Reply { text, is_busy: outcome.is_err_and(|it| it.code == RpcError::BUSY), subscription }
    }

    /// Answers a batch in order. Each call is a task, because one that waits for its turn to read must
    /// not hold up other clients while its own is slow to take the replies.
    pub fn answer_all(self: Arc<Self>, calls: Vec<Call>) -> impl Stream<Item = Reply> {
        let start = move |call: Call| {
            let id = call.id.clone();
            let task = AbortOnDropHandle::new(tokio::spawn(self.clone().answer(call)));
            async move {
                let failed = |_| id.error(&RpcError::internal("the call was aborted"));
                task.await.map_err(failed).unwrap_or_else(|text| Reply {
                    text,
                    is_busy: false,
                    subscription: None,
                })
            }
        };
        stream::iter(calls).map(start).buffered(CALLS_AT_ONCE)
    }

    /// Appends a call's result.
    async fn dispatch(
        self: &Arc<Self>,
        call: &Call,
        out: &mut Vec<u8>,
        subscription: &mut Option<Subscription>,
    ) -> Result<(), RpcError> {
        let name = call.method()?;
        let (name, handler) = methods::find(name).ok_or_else(|| RpcError::no_method(name))?;
        let params = call.params()?;
        let Self { rpc, chain, principal, subscriptions } = &**self;
        let id = || params.get(0, |it| params::text(it).map(str::to_ascii_lowercase));
        let install = |interest| {
            rpc.filters.install(principal.as_ref(), Watch::new(rpc, chain, interest)?, &params)
        };
        let subscriptions = || {
            let refusal =
                || RpcError::new(-32601, "notifications not supported").because("use a WebSocket");
            subscriptions.as_ref().ok_or_else(refusal)
        };
        let result = match handler {
            Handler::Read(method) => return self.read(name, method, params, out).await,
            Handler::Send if !rpc.options.allows_sending => {
                return Err(
                    RpcError::no_method(name).because("the node runs without --jsonrpc-allow-send")
                );
            }
            Handler::Send => return self.forward(name, params, false, out).await,
            Handler::State { block } => {
                let block = block.and_then(|place| params.optional(place, params::block).ok()?);
                return self
                    .forward(name, params, block.is_some_and(|it| self.is_fixed(it)), out)
                    .await;
            }
            Handler::NewFilter => {
                install(Interest::logs(params.get(0, LogFilter::parse)?)?)?.into()
            }
            Handler::NewBlockFilter => install(Interest::Hashes)?.into(),
            Handler::FilterChanges => return rpc.filters.find(chain, &id()?)?.changes(out).await,
            Handler::FilterLogs => {
                let params = rpc.filters.find(chain, &id()?)?.log_params()?;
                return self.read(GET_LOGS, logs::get_logs, params, out).await;
            }
            Handler::UninstallFilter => rpc.filters.uninstall(chain, &id()?).into(),
            Handler::Subscribe => {
                let new = subscriptions()?.add(Watch::new(
                    rpc,
                    chain,
                    Interest::of_subscription(&params)?,
                )?)?;
                subscription.insert(new).id.clone().into()
            }
            Handler::Unsubscribe => subscriptions()?.remove(&id()?).map(|()| true)?.into(),
        };
        out.extend(serde_json::Value::to_string(&result).bytes());
        Ok(())
    }

    /// Whether the state at a block can never change.
    fn is_fixed(&self, block: BlockId) -> bool {
        match block {
            BlockId::Number(number) => {
                self.chain.state().meta.finalized().is_some_and(|it| number <= it.number)
            }
            BlockId::Hash { must_be_canonical, .. } => !must_be_canonical,
            _ => false,
        }
    }

    async fn forward(
        &self,
        name: &'static str,
        params: Params,
        is_fixed: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), RpcError> {
        let result = self.rpc.proxy.call(&self.chain, name, params, is_fixed).await?;
        out.extend_from_slice(&result);
        Ok(())
    }

    /// Answers from the store, or else from an upstream.
    async fn read(
        self: &Arc<Self>,
        name: &'static str,
        method: Method,
        params: Params,
        out: &mut Vec<u8>,
    ) -> Result<(), RpcError> {
        let Some(Lack { params, otherwise, is_certain }) =
            read::run(self, method, params, out).await?
        else {
            return Ok(());
        };
        let meta = &self.chain.state().meta;
        let is_whole = meta.missing_from(0).is_none() && meta.coverage.holes.is_empty();
        if self.rpc.proxy.has_upstream(&self.chain) && (is_certain || !is_whole) {
            let result = self.rpc.proxy.call(&self.chain, name, params, false).await?;
            // An upstream may be ahead or on another fork. Where the store has blocks, it decides.
            if is_certain
                || block_number_in(&result).is_none_or(|it| meta.missing_from(it).is_some())
            {
                out.extend_from_slice(&result);
                return Ok(());
            }
        }
        otherwise.map_or(Ok(()), Err).map(|()| out.extend_from_slice(b"null"))
    }
}

/// Returns the number of the block that a result is or belongs to, if it says.
fn block_number_in(result: &[u8]) -> Option<u64> {
    let document = Document::parse(result).ok()?;
    let first = document.json().items().next().unwrap_or(document.json());
    ["blockNumber", "number"].into_iter().find_map(|name| parse_number(first.get(name)).ok())
}
