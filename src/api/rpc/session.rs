//! Answers the calls of one request or one WebSocket.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Rpc,
    call::Call,
    error::RpcError,
    log_filter::LogFilter,
    methods::{self, GET_LOGS, Handler},
    params::{self, BlockId, Params},
    read::{self, Method, logs},
    subscriptions::{Subscription, Subscriptions},
    watch::{Interest, Watch},
};
use crate::{
    api::{auth::Principal, send_budget::ClientBudget},
    chain::Chain,
};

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
    pub text: Bytes,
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
        let is_busy = outcome.is_err_and(|it| it.code == RpcError::BUSY);
        Reply { text: text.into(), is_busy, subscription }
    }

    /// Answers a batch in order. Each call is a task, because one that waits for its turn to read must
    /// not hold up other clients while its own is slow to take the replies. A reply counts towards the
    /// budget from when it is made.
    pub fn answer_all(
        self: Arc<Self>,
        calls: impl IntoIterator<Item = Call>,
        budget: ClientBudget,
    ) -> impl Stream<Item = Reply> {
        let start = move |call: Call| {
            let id = call.id.clone();
            let budget = budget.clone();
            let answer = self.clone().answer(call);
            let held = answer.map(move |reply| Reply { text: budget.hold(reply.text), ..reply });
            AbortOnDropHandle::new(tokio::spawn(held)).map(move |ended| {
                ended.unwrap_or_else(|_| Reply {
                    text: id.error(&RpcError::internal("the call was aborted")).into(),
                    is_busy: false,
                    subscription: None,
                })
            })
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
            let refusal = || {
                RpcError::new(RpcError::NO_METHOD, "notifications not supported")
                    .because("use a WebSocket")
            };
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
        match read::run(self, method, params, out).await? {
            Some(lack) => self.answer_missing(name, lack, out).await,
            None => Ok(()),
        }
    }
}
