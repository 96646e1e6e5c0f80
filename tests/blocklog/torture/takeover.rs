//! The disk is destroyed, and a node with an empty folder takes the streams over from a faulty bucket.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    panic::AssertUnwindSafe,
    process::Stdio,
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures_util::{FutureExt, future::join_all};
use reqwest::Method;
use tokio::time::sleep;

use super::{
    Seed,
    bucket::{FaultyBucket, WRITE_FAULTS},
    report, setting,
    workload::StreamClients,
};
use crate::{
    harness::{Home, Node, assert_has, eventually, proxy::Operation, s3},
    http::error,
    streams::{Stream, header},
};

/// A longer run takes the next seed and a new archive.
const TAKEOVERS_OF_AN_ARCHIVE: u64 = 20;

type Counts = BTreeMap<&'static str, u64>;

/// Shares the takeovers out among archives, and gives each its seed.
fn archives(first_seed: u64, takeovers: u64) -> impl Iterator<Item = (u64, u64)> {
    let starts = (0..takeovers).step_by(TAKEOVERS_OF_AN_ARCHIVE as usize);
    (first_seed..).zip(starts.map(move |done| TAKEOVERS_OF_AN_ARCHIVE.min(takeovers - done)))
}

fn flags(mode: &str, name: u64) -> String {
    format!("--archive {}/{name} --archive-streams {mode} --archive-streams-lag 1s", s3::URL)
}

/// Holds a mode to the model of producers and readers who lose nothing.
async fn lose_disks(
    bucket: &FaultyBucket,
    mode: &str,
    seed: u64,
    takeovers: u64,
    counts: &mut Counts,
) {
    let flags = flags(mode, seed);
    let clients = StreamClients::new(seed);
    let mut random = Rng::with_seed(seed);
    let mut home = Home::with_s3(bucket.proxy.address);
    let mut count = |what, amount| *counts.entry(what).or_default() += amount;
    let mut left = takeovers;
    while left > 0 {
        let started = Instant::now();
        let node = home.serve(&flags);
        let start_time = started.elapsed();
        let goal = clients.acknowledged() + random.u64(1..40);
        let life = async {
            let is_over = || clients.acknowledged() >= goal;
            eventually(async || is_over().then_some(()).ok_or_else(|| node.log())).await;
            sleep(Duration::from_millis(random.u64(..20))).await;
        };
        clients.live(&node, life).await;
        assert!(
            !node.log().contains("panicked") && !node.log().contains("ERROR"),
            "{}",
            node.log()
        );
        node.kill();

        if random.u8(..5) == 0 {
            count("restarts on the same disk", 1);
        } else {
            home = Home::with_s3(bucket.proxy.address);
            left -= 1;
            count("takeovers", 1);
        }
        if random.u8(..4) == 0 {
            let mut command = home.command(&format!("serve {flags}"));
            let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            sleep(start_time.mul_f64(random.f64() * 1.2)).await;
            child.kill().unwrap();
            assert_eq!(child.wait().unwrap().code(), None, "it gave up by itself");
            count("kills while starting", 1);
        }
    }
    let node = home.serve(&flags);
    clients.live(&node, clients.converge(&node)).await;
    node.kill();
    assert_has(home.run("verify"), &["sound"]);
    count("acknowledged writes", clients.acknowledged());
}

#[tokio::test]
async fn sync_loses_no_acknowledged_write_and_stores_no_retry_twice() {
    let (first, takeovers) = (setting("SEED", 1), setting("TAKEOVERS", 8));
    let mut counts = Counts::new();
    let mut injected = BTreeSet::new();
    for (seed, takeovers) in archives(first, takeovers) {
        let _seed = Seed(seed);
        let Some(bucket) = FaultyBucket::start(seed) else { return };
        lose_disks(&bucket, "sync", seed, takeovers, &mut counts).await;
        injected.extend(bucket.proxy.injected().into_keys());
        *counts.entry("injected faults").or_default() +=
            bucket.proxy.injected().values().sum::<usize>() as u64;
    }
    assert!(
        WRITE_FAULTS.iter().all(|it| injected.contains(&(Operation::WriteStreams, *it))),
        "{injected:?}"
    );
    report(format!("sync, from seed {first}: {counts:?}"));
}

#[tokio::test]
async fn those_checks_fail_with_async() {
    let Some(bucket) = FaultyBucket::start(1) else { return };
    let mut counts = Counts::new();
    let run = lose_disks(&bucket, "async", 1, TAKEOVERS_OF_AN_ARCHIVE, &mut counts);
    let failure = AssertUnwindSafe(run).catch_unwind().await.expect_err("no loss was noticed");
    let failure = failure.downcast_ref::<String>().unwrap();
    let signs = ["answered 4", "answered 200", "not what was acknowledged", "ends at", "own/"];
    assert!(signs.iter().any(|sign| failure.contains(sign)), "{failure}");
}

/// An append that was acknowledged.
struct Acknowledged {
    stream: usize,
    text: String,
    offset: String,
}

/// Returns how many appends were kept, and how many lost.
async fn lose_tails(bucket: &FaultyBucket, seed: u64, takeovers: u64) -> (usize, usize) {
    const STREAMS: usize = 3;
    let flags = flags("async", seed);
    let mut random = Rng::with_seed(seed);
    let stream = |node: &Node, index: usize| Stream::at(node, &index.to_string(), Stream::TEXT);
    // One client writes to all streams in turn, so a tail is a tail of this list.
    let mut history: Vec<Acknowledged> = Vec::new();
    let mut lost: Vec<Acknowledged> = Vec::new();
    let mut confirmed = 0;
    for life in 0..=takeovers {
        let home = Home::with_s3(bucket.proxy.address);
        let node = home.serve(&flags);
        let mut texts = Vec::new();
        for index in 0..STREAMS {
            stream(&node, index)
                .request(Method::PUT)
                .send()
                .await
                .unwrap()
                .error_for_status()
                .unwrap();
            texts.push(stream(&node, index).text().await);
        }
        let kept = texts.concat().matches(' ').count();
        assert!(kept >= confirmed, "{kept} are left, and the archive had confirmed {confirmed}");
        let newly_lost = lost.len();
        lost.extend(history.drain(kept..));
        for (index, text) in texts.iter().enumerate() {
            let own = history.iter().filter(|it| it.stream == index);
            assert_eq!(*text, String::from_iter(own.map(|it| &*it.text)));
        }

        let check_offsets = async |kept: Option<&Acknowledged>| {
            for (append, status) in
                lost[newly_lost..].iter().map(|it| (it, 400)).chain(kept.map(|it| (it, 200)))
            {
                let read =
                    stream(&node, append.stream).get(&format!("offset={}", append.offset)).await;
                assert_eq!(read.status(), status, "{}", append.text);
            }
        };
        check_offsets(history.last()).await;
        // Appends of one length put new data exactly where the lost data ended.
        let append = async |history: &mut Vec<Acknowledged>, count| {
            for _ in 0..count {
                let (index, text) =
                    (history.len() % STREAMS, format!("{life:04}.{:06} ", history.len()));
                let offset = stream(&node, index).append(text.clone()).await;
                history.push(Acknowledged { stream: index, text, offset });
            }
        };
        append(&mut history, lost.len() - newly_lost).await;
        check_offsets(history.get(kept / 2)).await;
        let lag = async || node.metric("stream_archive_lag_bytes").await;
        eventually(async || (lag().await == 0).then_some(()).ok_or_else(|| node.log())).await;
        confirmed = history.len();
        append(&mut history, random.usize(20..100)).await;
    }
    (confirmed, lost.len())
}

#[tokio::test]
async fn async_loses_only_a_tail_and_refuses_its_offsets() {
    let (first, takeovers) = (setting("SEED", 1), setting("ASYNC_TAKEOVERS", 4));
    let (mut kept, mut lost) = (0, 0);
    for (seed, takeovers) in archives(first, takeovers) {
        let _seed = Seed(seed);
        let Some(bucket) = FaultyBucket::start(seed) else { return };
        let counts = lose_tails(&bucket, seed, takeovers).await;
        (kept, lost) = (kept + counts.0, lost + counts.1);
    }
    assert!(lost > 0, "nothing was lost, so nothing was shown");
    report(format!(
        "async, from seed {first}: {takeovers} takeovers kept {kept} appends and lost {lost}"
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_nodes_that_start_at_once_never_both_acknowledge() {
    let seed = setting("SEED", 1);
    let _seed = Seed(seed);
    let Some(bucket) = FaultyBucket::start(seed) else { return };
    let mut random = Rng::with_seed(seed);
    let races = setting("RACES", 4);
    let mut fenced_while_serving = 0;
    for race in 0..races {
        let mode = ["sync", "async"][race as usize % 2];
        let flags = flags(mode, race);
        let homes = [(); 2].map(|()| Home::with_s3(bucket.proxy.address));
        // In half the races the second node starts as soon as the first has acknowledged something.
        let waits_for_first = race % 4 >= 2;
        let delays = [0, random.u64(..300)];
        let (has_acknowledged, ended) = (Cell::new(false), Cell::new(0));
        let run = async |index: usize| {
            while index == 1 && waits_for_first && !has_acknowledged.get() {
                sleep(Duration::from_millis(1)).await;
            }
            sleep(Duration::from_millis(delays[index])).await;
            let mut command = homes[index].command(&format!("serve {flags}"));
            let mut acknowledged = Vec::new();
            let node = match tokio::task::spawn_blocking(move || Node::try_start(&mut command))
                .await
                .unwrap()
            {
                Ok(node) => node,
                Err(log) => {
                    assert_has(log, &["another node", "over the streams"]);
                    ended.update(|count| count + 1);
                    return (acknowledged, None);
                }
            };
            // Each goes on until it is refused, or has outlasted the other.
            while ended.get() == 0 || acknowledged.len() < 3 {
                let (path, sent) = (format!("{index}/{}", acknowledged.len()), Instant::now());
                let answer = Stream::at(&node, &path, Stream::TEXT)
                    .request(Method::PUT)
                    .send()
                    .await
                    .unwrap();
                if answer.status() != 201 {
                    assert_has(error(answer, 503).await, &["another node has taken over"]);
                    ended.update(|count| count + 1);
                    return (acknowledged, None);
                }
                let offset = header(&answer, "etag").to_owned();
                acknowledged.push((sent..Instant::now(), path, offset));
                has_acknowledged.set(true);
                sleep(Duration::from_millis(5)).await;
            }
            (acknowledged, Some(node))
        };
        let mut outcomes =
            tokio::time::timeout(3 * crate::harness::PATIENCE, join_all([0, 1].map(run)))
                .await
                .expect("both go on");
        outcomes.sort_by_key(|(_, node)| node.is_some());
        let [(loser, None), (winner, Some(node))] = &outcomes[..] else {
            panic!("none or both won race {race}")
        };
        let first_answer = winner[0].0.end;
        assert!(
            loser.iter().all(|(time, ..)| time.start < first_answer),
            "both acknowledged in race {race}"
        );
        for (_, path, tag) in loser.iter().filter(|_| mode == "sync") {
            let found =
                Stream::at(node, path, Stream::TEXT).request(Method::HEAD).send().await.unwrap();
            assert_eq!(header(&found, "etag"), tag, "{path} is lost");
        }
        fenced_while_serving += u64::from(!loser.is_empty());
    }
    report(format!(
        "races, from seed {seed}: {races}, in {fenced_while_serving} of which the loser had been serving"
    ));
}
