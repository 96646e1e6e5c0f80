//! A service that throttles, fails, reports conflicts and loses replies.

use std::{
    iter::repeat,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use serde_json::json;

use super::{Bucket, evicted, names, noise, noisy_blocks, payloads, trouble};
use crate::{
    filters::client::firehose_all,
    harness::{
        Home, Node, assert_has,
        evm::firehose,
        fire,
        proxy::{Fault, Operation, Proxy},
        s3::S3,
    },
};

/// More failures in a row than the client library retries by itself.
const MANY: usize = 7;

struct Site {
    s3: S3,
    proxy: Arc<Proxy>,
    bucket: Bucket,
    home: Home,
}

impl Site {
    fn start() -> Option<Self> {
        let s3 = S3::start()?;
        let proxy = Proxy::start(s3.address);
        Some(Self {
            bucket: Bucket::S3(proxy.address),
            home: Home::with_s3(proxy.address),
            s3,
            proxy,
        })
    }

    /// A primary that has archived and evicted blocks 10 to 19.
    async fn primary(&self) -> Node {
        let mut node = self.bucket.serve(&self.home, "--stdin --segment-size 10 --local-budget 1B");
        node.feed(fire::INIT.to_owned() + &fire::main(10..=10, 0));
        seal(&mut node, 19);
        node.wait_for("/archive/evicted", json!([[10, 19]])).await;
        node
    }

    /// Checks that a node with nothing cached serves every block, and that each segment has one object.
    async fn check_whole(&self, node: Node, last: u64) {
        node.kill();
        let node = self.bucket.serve(&self.home, "");
        assert_eq!(payloads(&node, 10, last).await.unwrap(), names('m', 10, last));
        assert_eq!(self.s3.objects("segments") as u64, last / 10);
    }

    fn injected(&self, operation: Operation, fault: Fault) -> usize {
        self.proxy.injected().get(&(operation, fault)).copied().unwrap_or_default()
    }
}

/// Feeds the rest of the segment that ends with `last`, and one block that makes it final.
fn seal(node: &mut Node, last: u64) {
    node.feed(fire::main(last - 8..=last, 0) + &fire::main(last + 1..=last + 1, last + 1));
}

#[tokio::test]
async fn a_conflict_on_a_page_is_not_taken_for_success() {
    let Some(site) = Site::start() else { return };
    let mut node = site.primary().await;
    site.proxy.fail(Operation::WritePage, [Fault::Conflict]);
    seal(&mut node, 29);
    node.wait_for("/archive/published", json!([[10, 29]])).await;
    assert_eq!(site.injected(Operation::WritePage, Fault::Conflict), 1);
    site.check_whole(node, 29).await;
}

#[tokio::test]
async fn every_write_outlasts_conflicts_throttling_and_lost_replies() {
    let Some(site) = Site::start() else { return };
    let mut node = site.primary().await;
    let mut last = 19;
    let writes = [Operation::WriteSegment, Operation::WritePage, Operation::WriteCatalog];
    let throttled =
        [vec![Fault::SlowDown; MANY], vec![Fault::InternalError, Fault::Conflict]].concat();
    for faults in [vec![Fault::LostReply, Fault::Conflict], vec![Fault::BadGateway], throttled] {
        writes.into_iter().for_each(|write| site.proxy.fail(write, faults.clone()));
        site.proxy.fail(Operation::WriteHint, [Fault::Conflict]);
        last += 10;
        seal(&mut node, last);
        node.wait_for("/archive/published", json!([[10, last]])).await;
        assert!(!node.log().contains("ERROR"), "{}", node.log());
        node.wait_for("/archive/evicted", json!([[10, last]])).await;
    }
    for write in writes {
        let faults = [Fault::LostReply, Fault::BadGateway, Fault::SlowDown, Fault::Conflict];
        assert_eq!(faults.map(|fault| site.injected(write, fault)), [1, 1, MANY, 2], "{write:?}");
    }
    assert_eq!(site.s3.objects("pages"), 4);
    site.check_whole(node, last).await;
}

#[tokio::test]
async fn an_upload_keeps_its_parts_through_failures_at_every_step() {
    let Some(site) = Site::start() else { return };
    site.home.write("in", fire::INIT.to_owned() + &noisy_blocks(10..=20, 1 << 20));
    site.home.run("backfill --segment-size 10 in");
    site.proxy.fail(Operation::BeginUpload, [Fault::SlowDown; MANY]);
    let mut faults = [Fault::SlowDown; MANY].into_iter().chain([Fault::Conflict, Fault::LostReply]);
    site.proxy.choose(Operation::WritePart, move |request| {
        request.contains("partNumber=2").then(|| faults.next())?
    });
    // A service may no longer know an upload that it has completed.
    let faults = [Fault::InternalError; MANY].into_iter().chain([Fault::LostReply]);
    site.proxy.fail(Operation::CompleteUpload, faults.chain(repeat(Fault::NotFound)));

    let node = site.bucket.serve(&site.home, "--local-budget 1B");
    node.wait_for("/archive/evicted", json!([[10, 19]])).await;
    assert!(!node.log().contains("ERROR"), "{}", node.log());
    let steps = [Operation::BeginUpload, Operation::WritePart, Operation::CompleteUpload];
    // The second of the two parts arrived twice, because its reply was lost.
    assert_eq!(steps.map(|step| site.proxy.succeeded(step)), [1, 3, 1]);
    assert_eq!(site.injected(Operation::CompleteUpload, Fault::NotFound), 1);
    let request = firehose::Request { stop_block_num: 20, ..Default::default() };
    let blocks = firehose_all(&node, request).await.unwrap();
    assert!(blocks.into_iter().map(|it| it.block.unwrap().value).eq((10..=20).map(noise)));
}

#[tokio::test]
async fn a_failed_read_back_or_publication_leaves_no_object_behind() {
    let Some(site) = Site::start() else { return };
    let mut node = site.primary().await;
    let mut last = 19;
    for (operation, fault, cause) in [
        (Operation::ReadSegment, Fault::Denied, "403"),
        (Operation::ReadSegment, Fault::FlippedBit, "an upload does not read back"),
        (Operation::WriteCatalog, Fault::Denied, "403"),
    ] {
        site.proxy.fail(operation, repeat(fault));
        last += 10;
        seal(&mut node, last);
        assert_has(trouble(&node).await, &["unavailable", cause]);
        assert_eq!(site.home.status()["archive"]["published"], json!([[10, last - 10]]));
        site.proxy.heal();
        node.wait_for("/archive/evicted", json!([[10, last]])).await;
        node.wait_for("/archive/error", json!(null)).await;
        assert_eq!(site.proxy.succeeded(Operation::WriteSegment) as u64, last / 10, "{fault:?}");
    }
    assert_eq!(site.s3.objects("pages"), 4);
    site.check_whole(node, last).await;
}

#[tokio::test]
async fn a_replacement_that_cannot_be_published_at_once_is_uploaded_only_once() {
    let Some(site) = Site::start() else { return };
    site.home.write("in", fire::INIT.to_owned() + &fire::main(10..=20, 0));
    site.home.run("backfill --segment-size 10 --final in");
    site.bucket.serve(&site.home, "").wait_for("/archive/published", json!([[10, 19]])).await;

    let mut lost = None;
    site.proxy.choose(Operation::ReadSegment, move |request| {
        (lost.get_or_insert_with(|| request.to_owned()) == request).then_some(Fault::NotFound)
    });
    site.proxy.fail(Operation::WriteCatalog, [Fault::Denied]);
    let node = site.bucket.serve(&site.home, "--local-budget 1B");
    node.wait_for("/archive/evicted", json!([[10, 19]])).await;
    assert_eq!(site.injected(Operation::WriteCatalog, Fault::Denied), 1);
    assert_eq!(site.s3.objects("segments"), 2);
}

#[tokio::test]
async fn nothing_is_evicted_while_the_catalog_cannot_be_read() {
    let Some(site) = Site::start() else { return };
    let mut node = site.primary().await;
    // The hint is the last write of a publication.
    let is_published = Arc::new(AtomicBool::new(false));
    let flag = is_published.clone();
    site.proxy.choose(Operation::WriteHint, move |_| {
        flag.store(true, SeqCst);
        None
    });
    site.proxy.choose(Operation::ReadCatalog, move |_| {
        is_published.load(SeqCst).then_some(Fault::Denied)
    });
    seal(&mut node, 29);
    assert_has(trouble(&node).await, &["403"]);
    let archive = site.home.status()["archive"].take();
    assert_eq!(
        [&archive["published"], &archive["evicted"]],
        [&json!([[10, 29]]), &json!([[10, 19]])]
    );
    site.proxy.heal();
    node.wait_for("/archive/evicted", json!([[10, 29]])).await;
}

#[tokio::test]
async fn readers_outlast_brief_throttling_and_a_longer_outage_shows_on_an_idle_node() {
    let Some(site) = Site::start() else { return };
    let node = evicted(&site.home, &site.bucket).await;
    site.proxy.fail(Operation::ReadSegment, [Fault::SlowDown; 5]);
    assert_eq!(payloads(&node, 10, 19).await.unwrap(), names('m', 10, 19));
    assert_eq!(site.injected(Operation::ReadSegment, Fault::SlowDown), 5);

    site.proxy.fail(Operation::ReadSegment, repeat(Fault::Denied));
    assert_eq!(payloads(&node, 30, 39).await.unwrap_err().code(), tonic::Code::Unavailable);
    assert_has(trouble(&node).await, &["403"]);
    assert_eq!(node.metric("archive_up{chain=\"default\"}").await, 0);
    assert_eq!(node.get("/readyz").await.status(), 200);
    site.proxy.heal();
    node.wait_for("/archive/error", json!(null)).await;
}

#[tokio::test]
async fn offline_commands_outlast_throttling_and_a_lost_reply_is_no_other_writer() {
    let Some(site) = Site::start() else { return };
    evicted(&site.home, &site.bucket).await.kill();
    site.proxy.fail(Operation::WriteCatalog, [Fault::LostReply]);
    assert_has(site.home.run("rewind --to 24"), &["taken out of the archive"]);
    assert_eq!(site.injected(Operation::WriteCatalog, Fault::LostReply), 1);

    site.proxy.fail(Operation::ReadPage, [Fault::SlowDown; MANY]);
    assert_eq!(site.home.blocks("").len(), 24);
    assert_eq!(site.injected(Operation::ReadPage, Fault::SlowDown), MANY);
}
