//! The metrics of each chain's proofs and JSON-RPC upstreams.

use std::fmt;

use prometheus_client::{
    encoding::DescriptorEncoder,
    metrics::MetricType::{self, Counter, Gauge},
};

use super::{metrics::sample, status::Proofs};
use crate::{
    api::Context,
    ingest::rpc::{UpstreamReport, UpstreamState},
    kinds::evm::proof::CHECKS,
};

type Reading = fn(&UpstreamReport) -> Option<f64>;

#[rustfmt::skip]
const PER_UPSTREAM: &[(&str, MetricType, &str, Reading)] = &[
    ("upstream_up", Gauge, "1 while the upstream answers, is in step and is not suspended.",
        |it| Some(matches!(it.state, UpstreamState::Active | UpstreamState::Standby).into())),
    ("upstream_active", Gauge, "1 while blocks are taken from the upstream.",
        |it| Some((it.state == UpstreamState::Active).into())),
    ("upstream_head_block", Gauge, "The head that the upstream last reported.",
        |it| Some(it.head? as f64)),
    ("upstream_rate_limit", Gauge, "The calls a second that it is held to. Absent with no limit.",
        |it| it.rate_limit),
    ("upstream_failed_calls", Counter, "Calls that were refused or not answered.",
        |it| Some(it.failed_calls as f64)),
    ("upstream_failed_proofs", Counter, "Blocks that were refused for failing a check.",
        |it| Some(it.failed_proofs as f64)),
];

pub fn encode_proofs(context: &Context, encoder: &mut DescriptorEncoder) -> fmt::Result {
    let chains = context.chains.all().iter();
    let all: Vec<_> = chains.filter_map(|it| Some((it.name(), Proofs::of(it)?))).collect();
    let help = "1 once the check has held on the chain, and so is required.";
    let mut family = encoder.encode_descriptor("proof_holds", help, None, Gauge)?;
    for (chain, proofs) in &all {
        for check in CHECKS {
            let holds = proofs.checks.iter().any(|held| held == check);
            sample(
                family.encode_family(&[("chain", *chain), ("check", check)])?,
                Gauge,
                holds.into(),
            )?;
        }
    }
    let help = "Canonical blocks that were stored although not every check held.";
    let mut family = encoder.encode_descriptor("unproven_blocks", help, None, Gauge)?;
    all.iter().try_for_each(|(chain, proofs)| {
        sample(family.encode_family(&[("chain", *chain)])?, Gauge, proofs.unproven_blocks as f64)
    })
}

pub fn encode(context: &Context, encoder: &mut DescriptorEncoder) -> fmt::Result {
    let mut all = Vec::new();
    for chain in context.chains.all() {
        // Two upstreams may share a host, so each also has its place in the list.
        for (place, report) in (1..).zip(context.source(chain).upstreams()) {
            let url = report.url.replace('\\', "\\\\").replace('"', "\\\"");
            let labels = vec![
                ("chain", chain.name().to_owned()),
                ("upstream", u32::to_string(&place)),
                ("url", url),
            ];
            all.push((labels, report));
        }
    }
    for (name, kind, help, reading) in PER_UPSTREAM {
        let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
        for (labels, report) in &all {
            if let Some(value) = reading(report) {
                sample(family.encode_family(labels)?, *kind, value)?;
            }
        }
    }
    let mut family =
        encoder.encode_descriptor("upstream_calls", "JSON-RPC calls sent.", None, Counter)?;
    for (labels, report) in &all {
        for (method, count) in &report.calls {
            let labels = [&labels[..], &[("method", method.clone())]].concat();
            sample(family.encode_family(&labels)?, Counter, *count as f64)?;
        }
    }
    Ok(())
}
