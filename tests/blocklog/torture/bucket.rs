//! An S3 server behind a proxy that injects faults at random.

use std::{collections::HashMap, sync::Arc, time::Duration};

use fastrand::Rng;
use serde_json::json;

use crate::harness::{
    Home, fire,
    proxy::{Fault, Operation, Proxy},
    s3::{self, S3},
};

const DELAY: Fault = Fault::Delay(Duration::from_millis(150));
pub const WRITES: [Operation; 3] =
    [Operation::WriteSegment, Operation::WritePage, Operation::WriteCatalog];
pub const WRITE_FAULTS: [Fault; 6] = [
    Fault::Conflict,
    Fault::SlowDown,
    Fault::LostReply,
    Fault::InternalError,
    DELAY,
    Fault::BadGateway,
];
const READS: [Operation; 3] = [Operation::ReadCatalog, Operation::ReadPage, Operation::ReadSegment];
const READ_FAULTS: [Fault; 4] = [Fault::SlowDown, Fault::LostReply, Fault::InternalError, DELAY];

pub struct FaultyBucket {
    pub proxy: Arc<Proxy>,
    _s3: S3,
}

impl FaultyBucket {
    /// A read is throttled up to four times in a row, which no client may notice. A write is
    /// throttled up to eight times, which is more than the client library retries by itself.
    pub fn start(seed: u64) -> Option<Self> {
        let s3 = S3::start()?;
        let mut random = Rng::with_seed(seed);
        let proxy = Proxy::start(s3.address);
        for (index, read) in READS.into_iter().enumerate() {
            proxy.choose(read, chooser(random.fork(), &READ_FAULTS, index, 16, 4));
        }
        for (index, write) in WRITES.into_iter().chain([Operation::WriteHint]).enumerate() {
            proxy.choose(write, chooser(random.fork(), &WRITE_FAULTS, 2 * index, 2, 8));
        }
        proxy.choose(Operation::ReadStreams, chooser(random.fork(), &READ_FAULTS, 0, 32, 2));
        proxy.choose(Operation::WriteStreams, chooser(random.fork(), &WRITE_FAULTS, 0, 6, 4));
        Some(Self { proxy, _s3: s3 })
    }

    /// Fails with the kinds of fault that no write has met yet, or if no read has met any.
    pub fn check_injected(&self) -> Result<(), String> {
        let injected = self.proxy.injected();
        let is_new =
            |fault: &&Fault| WRITES.iter().all(|it| !injected.contains_key(&(*it, **fault)));
        let missing: Vec<_> = WRITE_FAULTS.iter().filter(is_new).collect();
        let has_read = injected.keys().any(|(operation, _)| READS.contains(operation));
        (missing.is_empty() && has_read)
            .then_some(())
            .ok_or(format!("no {missing:?} in {injected:?}"))
    }
}

/// Gives one request in `odds` the next of these faults, starting with the one at `first`. After
/// its faults a request always gets through.
fn chooser(
    mut random: Rng,
    faults: &'static [Fault],
    first: usize,
    odds: u8,
    max_throttled: u8,
) -> impl FnMut(&str) -> Option<Fault> + use<> {
    let mut faults = faults.iter().cycle().skip(first);
    let mut throttled = HashMap::new();
    move |request| match throttled.remove(request) {
        Some(0) => None,
        Some(left) => {
            throttled.insert(request.to_owned(), left - 1);
            Some(Fault::SlowDown)
        }
        None if random.u8(..odds) == 0 => {
            let fault = *faults.next()?;
            let more = if fault == Fault::SlowDown { random.u8(..max_throttled) } else { 0 };
            throttled.insert(request.to_owned(), more);
            Some(fault)
        }
        None => None,
    }
}

#[tokio::test]
#[ignore = "it takes over half a minute: tools/torture runs it"]
async fn a_request_may_take_longer_than_the_client_librarys_own_limit() {
    let Some(s3) = S3::start() else { return };
    let proxy = Proxy::start(s3.address);
    let home = Home::with_s3(proxy.address);
    home.write("in", fire::INIT.to_owned() + &crate::archive::noisy_blocks(10..=20, 1 << 20));
    home.run("backfill --segment-size 10 in");
    let delay = Fault::Delay(Duration::from_secs(32));
    proxy.fail(Operation::CompleteUpload, [delay]);
    let node = home.serve(&format!("--archive {}", s3::URL));
    node.wait_for("/archive/published", json!([[10, 19]])).await;
    assert_eq!(proxy.injected(), [((Operation::CompleteUpload, delay), 1)].into());
    assert_eq!(node.metric("archive_failures_total").await, 0);
}
