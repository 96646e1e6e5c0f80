//! Finds out what each URL among a backfill's inputs leads to.

use std::{ops::RangeInclusive, time::Duration};

use super::mirror::Mirror;
use crate::ingest::{
    Endpoint, IngestError, RemoteOptions, firehose, remote,
    rpc::{self, Probe},
};

/// Beside a JSON-RPC node that answers, an endpoint that takes longer than this is taken for one
/// that is down.
const GRACE: Duration = Duration::from_secs(10);

pub enum Service {
    Node,
    Mirror(Box<Mirror>),
    Firehose(Box<firehose::History>),
}

enum Detected {
    Known(Service),
    /// It may be a JSON-RPC node that is down for now.
    Down(IngestError),
}

/// Returns what each endpoint is, in the same order.
pub async fn detect_all(
    endpoints: &[Endpoint],
    options: &RemoteOptions,
    range: &RangeInclusive<u64>,
) -> Result<Vec<Service>, IngestError> {
    let is_node = |found: &Result<_, _>| matches!(found, Ok(Detected::Known(Service::Node)));
    let found =
        remote::all_soon(endpoints.iter().map(|it| detect(it, options, range)), is_node, GRACE)
            .await;
    let has_node = found.iter().flatten().any(is_node);
    let service = |found: Option<Result<_, _>>| match found.transpose()? {
        Some(Detected::Known(service)) => Ok(service),
        Some(Detected::Down(error)) if !has_node => Err(error),
        Some(Detected::Down(_)) | None => Ok(Service::Node),
    };
    found.into_iter().map(service).collect()
}

/// Tries an endpoint as a JSON-RPC node, as a mirror and as a Firehose endpoint, in that order.
async fn detect(
    endpoint: &Endpoint,
    options: &RemoteOptions,
    range: &RangeInclusive<u64>,
) -> Result<Detected, IngestError> {
    if options.upstreams.settings.listed.contains(endpoint) || !endpoint.is_http() {
        return Ok(Detected::Known(Service::Node));
    }
    let as_mirror = async || {
        let mirror = Mirror::open(endpoint, options).await?;
        Ok(Detected::Known(Service::Mirror(mirror.into())))
    };
    if Mirror::is_file(endpoint) {
        return as_mirror().await;
    }
    let Probe::Failed { cause: as_rpc, may_be_node } =
        rpc::History::probe(endpoint, options).await?
    else {
        return Ok(Detected::Known(Service::Node));
    };
    let as_mirror = match as_mirror().await {
        Err(IngestError::Remote(_, cause)) => cause,
        opened => return opened,
    };
    let as_firehose = match firehose::History::open(endpoint, options, range).await {
        Err(IngestError::Remote(_, cause)) => cause,
        opened => return opened.map(|it| Detected::Known(Service::Firehose(it.into()))),
    };
    let cause = format!(
        "it answers neither as JSON-RPC ({as_rpc}) nor as Firehose ({as_firehose}), and is no mirror \
         of era files ({as_mirror})"
    );
    let error = IngestError::Unfinished(endpoint.origin(), cause);
    if may_be_node { Ok(Detected::Down(error)) } else { Err(error) }
}
