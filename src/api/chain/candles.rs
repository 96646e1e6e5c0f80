//! Serves `candles`, which sums up a protocol's history by intervals of block time.
//!
//! History has one price for each block, so a price that lasted for only a part of one is in no candle.

use std::{ops::Range, sync::Arc, time::Duration};

use axum::{
    extract::State,
    http::{StatusCode, Uri},
    response::Response,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Named, Params,
    page::{self, Order, Page},
    protocols::with_protocol,
};
use crate::{
    api::{ApiError, Context, query::whole_number},
    store::{
        Read, Snapshot, StoreError,
        kv::{Change, HistoryKey, Volume},
    },
    views::{
        describe::{self, Description},
        tokens::Token,
        units,
    },
};

const DEFAULT_INTERVAL: &str = "1m";
const MAX_INTERVAL: Duration = Duration::from_secs(86_400);
const DEFAULT_CANDLES: usize = 100;
const MAX_CANDLES: usize = 1000;
/// A page ends with the candle in which this many changes have been read.
const MAX_SCANNED: usize = 50_000;
const CHANGES_AT_ONCE: usize = 1024;

#[derive(Deserialize)]
pub struct Query {
    interval: Option<String>,
    #[serde(default, deserialize_with = "whole_number")]
    from_block: Option<u64>,
    #[serde(default, deserialize_with = "whole_number")]
    to_block: Option<u64>,
    #[serde(default, deserialize_with = "whole_number")]
    limit: Option<usize>,
    #[serde(default)]
    order: Order,
}

/// Its prices are in the tokens' smallest units.
struct Candle {
    start: u64,
    first_block: u64,
    last_block: u64,
    open: f64,
    high: f64,
    low: f64,
    close: f64,
    volume: Volume,
}

impl Candle {
    /// Makes the candle of one block, if that left a price.
    fn of(change: &Change, interval: u64) -> Option<Self> {
        let close = change.price?;
        let open = change.price_before.unwrap_or(close);
        Some(Self {
            start: change.time - change.time % interval,
            first_block: change.block,
            last_block: change.block,
            open,
            high: open.max(close),
            low: open.min(close),
            close,
            volume: change.volume,
        })
    }

    fn merge(&mut self, other: Self) {
        if other.first_block < self.first_block {
            (self.first_block, self.open) = (other.first_block, other.open);
        } else {
            (self.last_block, self.close) = (other.last_block, other.close);
        }
        self.high = self.high.max(other.high);
        self.low = self.low.min(other.low);
        self.volume.add(&other.volume);
    }

    fn describe(&self, tokens: &[Token]) -> Value {
        let price = |raw| units::price(Some(raw), tokens);
        json!({
            "timestamp_ms": self.start,
            "first_block": self.first_block,
            "last_block": self.last_block,
            "open": price(self.open),
            "high": price(self.high),
            "low": price(self.low),
            "close": price(self.close),
            "volume": describe::volume(&self.volume, tokens),
            "swaps": self.volume.trades,
        })
    }
}

pub async fn list(
    State(context): State<Arc<Context>>,
    named: Named,
    Params(query): Params<Query>,
    uri: Uri,
) -> Result<Response, ApiError> {
    let limit = page::limit("limit", query.limit, DEFAULT_CANDLES, MAX_CANDLES)?;
    let numbers = page::blocks(query.from_block, query.to_block)?;
    let interval = humantime::parse_duration(query.interval.as_deref().unwrap_or(DEFAULT_INTERVAL));
    let interval =
        interval.ok().filter(|it| it.subsec_nanos() == 0 && !it.is_zero() && *it <= MAX_INTERVAL);
    let interval = interval.ok_or_else(|| {
        ApiError::bad_request("interval must be whole seconds from 1s to 1d, such as 15m or 1h")
    })?;
    let (chain, order) = (named.chain.key, query.order);
    let read = move |snapshot: &Snapshot, found: Description| {
        if units::price(Some(1.0), &found.tokens).is_none() {
            let message = "candles need two tokens whose decimals are known. Name them in a --token-list, \
                           or read the raw prices from /history";
            return Err(ApiError::new(StatusCode::CONFLICT, "UNKNOWN_DECIMALS", message));
        }
        if found.price(Some(1.0)).is_none() {
            let message = "this protocol's swaps are not at the price that its state implies";
            return Err(ApiError::new(StatusCode::CONFLICT, "UNKNOWN_PRICE", message));
        }
        let scan = |numbers: &Range<u64>| {
            let key = |number| HistoryKey(chain, found.record.address, number);
            snapshot.scan(key(numbers.start)..key(numbers.end), order.into(), CHANGES_AT_ONCE)
        };
        let (candles, next) = collect(scan, numbers, order, interval.as_millis() as u64, limit)?;
        let entries = candles.iter().map(|candle| candle.describe(&found.tokens)).collect();
        Ok(Page { entries, next: next.map(|number| (order.bound(), number.to_string())) })
    };
    Ok(with_protocol(&context, named, read).await?.respond(&uri))
}

/// Returns a page of candles, and the block at which the next page starts.
fn collect(
    scan: impl Fn(&Range<u64>) -> Result<Vec<Change>, StoreError>,
    mut numbers: Range<u64>,
    order: Order,
    interval: u64,
    limit: usize,
) -> Result<(Vec<Candle>, Option<u64>), StoreError> {
    let mut candles = Vec::<Candle>::new();
    let mut scanned = 0;
    loop {
        let changes = scan(&numbers)?;
        for change in &changes {
            scanned += 1;
            let start = change.time - change.time % interval;
            let is_within = candles.last().is_some_and(|last| last.start == start);
            if !is_within && (candles.len() == limit || scanned > MAX_SCANNED) {
                return Ok((candles, Some(change.block)));
            }
            match (Candle::of(change, interval), candles.last_mut()) {
                (Some(candle), Some(last)) if is_within => last.merge(candle),
                (candle, _) => candles.extend(candle),
            }
        }
        match (changes.get(CHANGES_AT_ONCE - 1), order) {
            (None, _) => return Ok((candles, None)),
            (Some(last), Order::Asc) => numbers.start = last.block + 1,
            (Some(last), Order::Desc) => numbers.end = last.block,
        }
    }
}
