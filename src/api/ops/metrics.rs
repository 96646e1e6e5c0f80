//! `/metrics`, in the OpenMetrics text format. Every figure is read when it is scraped.

use std::{
    fmt,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use axum::{extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, MetricEncoder, text},
    metrics::{
        MetricType::{self, Counter, Gauge},
        counter::ConstCounter,
        gauge::ConstGauge,
    },
    registry::Registry,
};

use super::{NO_STORE, upstream_metrics};
use crate::{
    api::{ApiError, Context},
    chain::{Chain, ChainMeta},
    clock::Clock,
    ingest::{SourceState, SourceStatus},
    store::blocking,
};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Reads one chain's value of a metric. It returns `None` while the value is unknown.
type Reading = fn(&ChainMeta, &SourceStatus) -> Option<f64>;

#[rustfmt::skip]
const PER_CHAIN: &[(&str, MetricType, &str, Reading)] = &[
    ("head_block", Gauge, "The head's number.",
        |meta, _| Some(meta.head()?.number() as f64)),
    ("finalized_block", Gauge, "The highest final block's number.",
        |meta, _| Some(meta.finalized()?.number as f64)),
    ("head_lag_seconds", Gauge, "How far the head's timestamp is behind this machine's clock.",
        |meta, _| Some(Clock::system().now() as f64 / 1e3 - meta.head()?.timestamp_nanos as f64 / 1e9)),
    ("finality_lag_blocks", Gauge, "How far finality is behind the head.",
        |meta, _| Some((meta.head()?.number() - meta.finalized()?.number) as f64)),
    ("waiting_blocks", Gauge, "Stored blocks whose parent has not arrived.",
        |meta, _| Some(meta.extent.waiting as f64)),
    ("reorgs", Counter, "Reorgs in the life of the store.",
        |meta, _| Some(meta.extent.reorgs as f64)),
    ("source_up", Gauge, "1 while the source runs. Absent for a chain with no source.",
        |_, source| match source.get().0 {
            SourceState::None => None,
            state => Some(f64::from(state == SourceState::Running)),
        }),
    ("source_silence_seconds", Gauge, "The time since a running source brought a new block.",
        |_, source| (source.get().0 == SourceState::Running).then(|| source.silence().as_secs() as f64)),
    ("repeated_blocks", Counter, "Blocks that the source sent although they were stored.",
        |_, source| Some(source.repeats.load(Relaxed) as f64)),
    ("source_restarts", Counter, "Restarts of the node process.",
        |_, source| Some(source.restarts.load(Relaxed) as f64)),
    ("skipped_lines", Counter, "Input lines that were neither INIT nor BLOCK.",
        |_, source| Some(source.skipped_lines.load(Relaxed) as f64)),
    ("ingested_blocks", Counter, "Blocks stored, repeats excluded.",
        |_, source| Some(source.blocks.load(Relaxed) as f64)),
    ("ingested_bytes", Counter, "Payload bytes stored, before compression.",
        |_, source| Some(source.payload_bytes.load(Relaxed) as f64)),
];

pub async fn scrape(State(context): State<Arc<Context>>) -> Result<impl IntoResponse, ApiError> {
    // Reading RocksDB's statistics takes its mutex, so this runs on a blocking thread.
    let body = blocking(move || {
        let mut registry = Registry::with_prefix("blocklog");
        registry.register_collector(Box::new(Scrape(context)));
        let mut body = String::new();
        text::encode(&mut body, &registry).expect("writing to a string cannot fail");
        Ok::<_, ApiError>(body)
    });
    Ok((NO_STORE, [(CONTENT_TYPE, OPEN_METRICS)], body.await?))
}

struct Scrape(Arc<Context>);

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let context = &self.0;
        for (name, kind, help, reading) in PER_CHAIN {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for chain in context.chains.all() {
                if let Some(value) = reading(&chain.state().meta, &context.source(chain)) {
                    sample(family.encode_family(&[("chain", chain.name())])?, *kind, value)?;
                }
            }
        }

        let help = "How far the views are behind the head.";
        let mut lag = encoder.encode_descriptor("views_lag_blocks", help, None, Gauge)?;
        for chain in context.chains.all() {
            if let Some(report) = context.views.of(chain).map(|views| views.report(chain)) {
                sample(
                    lag.encode_family(&[("chain", chain.name())])?,
                    Gauge,
                    report.lag_blocks as f64,
                )?;
            }
        }

        self.encode_archive(&mut encoder)?;
        upstream_metrics::encode_proofs(context, &mut encoder)?;
        upstream_metrics::encode(context, &mut encoder)?;

        let mut clients = encoder.encode_descriptor("clients", "Open streams.", None, Gauge)?;
        for (protocol, count) in [
            ("dna", &context.dna_streams),
            ("firehose", &context.firehose_streams),
            ("long-poll", &context.long_polls),
            ("sse", &context.sse_streams),
            ("websocket", &context.websockets),
        ] {
            count.encode(clients.encode_family(&[("protocol", protocol)])?)?;
        }

        let engine = context.store.stats();
        #[rustfmt::skip]
        let whole_node = [
            ("connections", Gauge, "Open HTTP and gRPC connections.",
                context.connections.get() as f64),
            ("unsent_bytes", Gauge, "Memory held by responses that clients have yet to take.",
                context.send_budget.bytes() as f64),
            ("store_failed", Gauge, "1 once a write has failed and the store refuses writes.",
                f64::from(context.store.failure().is_some())),
            ("slow_writes", Counter, "Writes to the store that took over 100 ms.",
                engine.slow_writes.0 as f64),
            ("slow_write_seconds", Counter, "The time that those writes took.",
                engine.slow_writes.1.as_secs_f64()),
            ("store_full", Gauge, "1 while the disk is too full for new data.",
                f64::from(context.store.check_room(0).is_err())),
            ("disk_free_bytes", Gauge, "Free space on the store's disk.",
                context.store.free_bytes() as f64),
            ("store_syncs", Counter, "Syncs of the write-ahead log.",
                engine.syncs as f64),
            ("rocksdb_stall_seconds", Counter, "Time for which RocksDB held writes back.",
                engine.stalled.as_secs_f64()),
            ("rocksdb_stalled", Gauge, "1 while RocksDB holds writes back.",
                f64::from(engine.stalling)),
            ("rocksdb_pending_compaction_bytes", Gauge, "Bytes that compaction has yet to rewrite.",
                engine.pending_compaction_bytes as f64),
        ];
        #[rustfmt::skip]
        let streams = context.stream_archive.iter().map(|archive| archive.report()).flat_map(|it| [
            ("stream_archive_up", Gauge, "1 while the stream archive lets writes be taken.",
                f64::from(it.error.is_none())),
            ("stream_archive_lag_seconds", Gauge, "The age of the oldest change that it lacks.",
                it.lag_ms as f64 / 1e3),
            ("stream_archive_lag_bytes", Gauge, "The size of the changes that it lacks.",
                it.lag_bytes as f64),
        ]);
        whole_node.into_iter().chain(streams).try_for_each(|(name, kind, help, value)| {
            sample(encoder.encode_descriptor(name, help, None, kind)?, kind, value)
        })
    }
}

impl Scrape {
    fn encode_archive(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        type Reading = fn(&Chain) -> u64;
        let Some(traffic) =
            self.0.chains.archive_client().map(|archive_client| archive_client.traffic())
        else {
            return Ok(());
        };
        #[rustfmt::skip]
        let per_chain: [(_, _, Reading); 2] = [
            ("archive_up", "1 while the node keeps in step with its archive and can read it.",
                |chain| chain.archive.iter().all(|archive| archive.failure().is_none()).into()),
            ("archive_lag_blocks", "Sealed numbers that the archive does not hold.",
                |chain| chain.state().meta.extent.sealed.without(&chain.archived().published).count()),
        ];
        for (name, help, reading) in per_chain {
            let mut family = encoder.encode_descriptor(name, help, None, Gauge)?;
            for chain in self.0.chains.all() {
                sample(
                    family.encode_family(&[("chain", chain.name())])?,
                    Gauge,
                    reading(chain) as f64,
                )?;
            }
        }

        let counters = [
            ("archive_requests", "Requests to the archive.", &traffic.requests),
            ("archive_failures", "Those that failed or timed out.", &traffic.failures),
            ("archive_fetched_bytes", "Bytes read from the archive.", &traffic.fetched_bytes),
            ("archive_uploaded_bytes", "Bytes written to the archive.", &traffic.uploaded_bytes),
        ];
        counters.into_iter().try_for_each(|(name, help, count)| {
            sample(
                encoder.encode_descriptor(name, help, None, Counter)?,
                Counter,
                count.load(Relaxed) as f64,
            )
        })
    }
}

/// Encodes one value. A whole number is printed without a fraction.
pub(super) fn sample(encoder: MetricEncoder, kind: MetricType, value: f64) -> fmt::Result {
    match (kind, value.fract() == 0.0) {
        (Counter, true) => ConstCounter::new(value as u64).encode(encoder),
        (Counter, false) => ConstCounter::new(value).encode(encoder),
        (_, true) => ConstGauge::new(value as i64).encode(encoder),
        (_, false) => ConstGauge::new(value).encode(encoder),
    }
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}
