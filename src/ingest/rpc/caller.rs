//! Sends calls that are no part of ingest to whichever of a chain's upstreams is well.

use serde_json::Value;

use super::client::{Attempts, Client};
use crate::{
    ingest::{Endpoint, IngestError, Origin, RemoteOptions},
    json::Document,
};

pub struct Caller(Vec<Client>);

impl Caller {
    pub fn new(endpoints: &[Endpoint], options: &RemoteOptions) -> Result<Self, IngestError> {
        let client = |endpoint| Client::new(options.upstreams.get(endpoint), options);
        endpoints.iter().map(client).collect::<Result<_, _>>().map(Self)
    }

    /// Returns a call's result, or `None` if a node has turned the call down. It
    /// fails if no node answers.
    pub async fn call(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<Document>, IngestError> {
        let mut clients: Vec<_> = self.0.iter().filter(|it| !it.upstream().is_foreign()).collect();
        clients.sort_by_cached_key(|client| !client.upstream().seems_well());
        let mut outcome =
            Err(IngestError::Remote(Origin::default(), "no upstream is on the chain".into()));
        for client in clients {
            match client.call(method, params.clone(), Attempts::Probe).await {
                Ok(result) => return Ok(result),
                Err(error) if error.is_revert() => return Ok(None),
                // Another node may have the block or the state that this one lacks.
                Err(error) if error.is_answer() => outcome = Ok(None),
                Err(error) => outcome = outcome.map_err(|_| client.failure(method, &error)),
            }
        }
        outcome
    }
}
