//! Sends calls that are no part of ingest to whichever of a chain's upstreams is well.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::client::{Attempts, CallError, Client};
use crate::{
    ingest::{Endpoint, IngestError, RemoteOptions},
    json::Document,
    kinds::evm::rpc::parse_number,
};

/// How long an upstream's chain id is believed before it is asked for again.
const IDENTITY_TIME: Duration = Duration::from_secs(300);

/// Why a call has no result. No text in it holds a key.
#[derive(Debug, thiserror::Error)]
pub enum ForwardError {
    /// A node's own error, such as a revert. `data` is JSON.
    #[error("the node answers {code}: {message}")]
    Refused { code: i64, message: String, data: Option<Bytes> },
    #[error("{0}")]
    Limited(IngestError),
    #[error("no upstream answers: {0}")]
    Unreachable(String),
}

struct Target {
    client: Client,
    /// The chain id that it last gave, and when.
    identity: Mutex<Option<(u64, Instant)>>,
}

pub struct Caller(Vec<Target>);

impl Caller {
    pub fn new(endpoints: &[Endpoint], options: &RemoteOptions) -> Result<Self, IngestError> {
        let target = |endpoint| {
            let client = Client::new(options.upstreams.get(endpoint), options)?;
            Ok(Target { client, identity: Mutex::default() })
        };
        endpoints.iter().map(target).collect::<Result<_, _>>().map(Self)
    }

    /// Returns a call's result, or `None` if that is `null`. If `chain_id` is given, an upstream is
    /// first asked whether it is on that chain.
    pub async fn forward(
        &self,
        chain_id: Option<u64>,
        method: &'static str,
        params: Value,
    ) -> Result<Option<Document>, ForwardError> {
        let mut targets: Vec<_> =
            self.0.iter().filter(|it| !it.client.upstream().is_foreign()).collect();
        targets.sort_by_cached_key(|it| !it.client.upstream().seems_well());
        let mut failure = ForwardError::Unreachable("none is on the chain".to_owned());
        for target in targets {
            let client = &target.client;
            let outcome = match target.check_chain(chain_id).await {
                Ok(()) => client.call(method, params.clone(), Attempts::Probe).await,
                Err(error) => Err(error),
            };
            let error = match outcome {
                Ok(result) => return Ok(result),
                Err(error) => error,
            };
            let is_revert = error.is_revert();
            let error = match error {
                // A contract's own words must reach its caller as they are.
                CallError::Refused { code, message, data } if is_revert => {
                    return Err(ForwardError::Refused { code, message, data });
                }
                CallError::Refused { code, message, data } => {
                    let is_clean = |data: &Bytes| !client.upstream().has_secret_in(data);
                    let message = client.upstream().scrub(message);
                    ForwardError::Refused { code, message, data: data.filter(is_clean) }
                }
                CallError::Limited(_) => ForwardError::Limited(client.failure(method, &error)),
                _ => ForwardError::Unreachable(client.failure(method, &error).to_string()),
            };
            // Another node may have the block or the state that this one lacks. If none has, the
            // first node's own words say most.
            failure = match (failure, error) {
                (first @ ForwardError::Refused { .. }, _) => first,
                (first @ ForwardError::Limited(_), ForwardError::Unreachable(_)) => first,
                (_, error) => error,
            };
        }
        Err(failure)
    }
}

impl Target {
    async fn check_chain(&self, expected: Option<u64>) -> Result<(), CallError> {
        let Some(expected) = expected else { return Ok(()) };
        let known = *self.identity.lock();
        if known.is_some_and(|(id, since)| id == expected && since.elapsed() < IDENTITY_TIME) {
            return Ok(());
        }
        let answer = self.client.call("eth_chainId", json!([]), Attempts::Probe).await?;
        let id = parse_number(answer.unwrap_or_default().json()).map_err(CallError::Malformed)?;
        *self.identity.lock() = Some((id, Instant::now()));
        let foreign =
            || CallError::Unreachable(format!("it is on chain id {id}, and not on {expected}"));
        (id == expected).then_some(()).ok_or_else(foreign)
    }
}
