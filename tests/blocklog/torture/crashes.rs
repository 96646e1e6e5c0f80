//! Kills and power cuts at random moments: while serving, while recovering, and in the offline tools.

use std::{
    collections::BTreeMap,
    panic::AssertUnwindSafe,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures_util::FutureExt;

use super::{
    Seed,
    bucket::{FaultyBucket, WRITE_FAULTS, WRITES},
    report, setting,
    shim::Shim,
    workload::{BASE, Workload},
};
use crate::{
    harness::{Home, Node, assert_has, eventually, evm, s3},
    views::{everything, replay},
};

/// A longer run takes the next seed and a new store.
const CRASHES_IN_A_STORE: u64 = 40;
/// A run with this many kills has time to give each fault to each kind of write.
const KILLS_FOR_ALL_FAULTS: u64 = 80;

type Counts = BTreeMap<&'static str, u64>;

struct Run<'a> {
    home: Home,
    workload: Workload,
    random: Rng,
    shim: Option<Shim>,
    bucket: Option<&'a FaultyBucket>,
    /// What `serve` is told beyond the usual.
    flags: String,
    /// Whether compaction and checks may run beside the node.
    is_maintained: bool,
    /// How long each command took when it last finished, or got ready.
    durations: BTreeMap<&'static str, Duration>,
    crashes: u64,
    counts: &'a mut Counts,
}

impl<'a> Run<'a> {
    fn new(seed: u64, bucket: Option<&'a FaultyBucket>, counts: &'a mut Counts) -> Self {
        let home = bucket.map_or_else(Home::new, |bucket| Home::with_s3(bucket.proxy.address));
        let workload = Workload::new(seed);
        home.write("history", evm::INIT.to_owned() + &workload.chain.lines());
        home.run(&format!("backfill --segment-size 8 --final --range {BASE}..{BASE} history"));
        let random = Rng::with_seed(!seed);
        let durations = BTreeMap::new();
        Self {
            home,
            workload,
            random,
            shim: None,
            bucket,
            flags: replay::flags(),
            is_maintained: true,
            durations,
            crashes: 0,
            counts,
        }
    }

    fn command(&self, args: &str) -> Command {
        let mut command = self.home.command(args);
        self.shim.iter().for_each(|shim| _ = shim.preload(&mut command));
        command
    }

    fn count(&mut self, what: &'static str, amount: u64) {
        *self.counts.entry(what).or_default() += amount;
    }

    /// With a shim, most deaths are power cuts. The others leave unsynced data for a later cut.
    fn died(&mut self, doing: &'static str) {
        if let Some(shim) = &self.shim {
            if self.random.u8(..4) == 0 {
                return self.count("plain kills between cuts", 1);
            }
            let harmed = shim.cut(&mut self.random);
            self.count("files that lost unsynced bytes", harmed);
        }
        self.crashes += 1;
        self.count(doing, 1);
    }

    /// Returns whether the command finished before its time was up.
    async fn attempt(&mut self, doing: &'static str, args: &str, may_kill: bool) -> bool {
        let usual = self.durations.get(doing).or(self.durations.get("recovering")).unwrap();
        let time = usual.mul_f64(self.random.f64() * 1.2);
        let started = Instant::now();
        let mut child =
            self.command(args).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        while child.try_wait().unwrap().is_none() {
            if may_kill && started.elapsed() >= time {
                child.kill().unwrap();
            }
            tokio::time::sleep(Duration::from_micros(200)).await;
        }
        let output = child.wait_with_output().unwrap();
        if may_kill && std::os::unix::process::ExitStatusExt::signal(&output.status) == Some(9) {
            self.died(doing);
            return false;
        }
        assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
        self.durations.insert(doing, started.elapsed());
        true
    }

    fn some_history(&mut self) -> (u64, u64) {
        let first = self.random.u64(1..BASE);
        (first, BASE.min(first + self.random.u64(..25)))
    }

    async fn start(&mut self, flags: &str) -> (Node, std::process::ChildStdin) {
        let args = format!("serve --stdin --keep-events 10000000 {} {flags}", self.flags);
        let started = Instant::now();
        let mut node = Node::start(self.command(&args).stdin(Stdio::piped()));
        self.durations.insert("recovering", started.elapsed());
        self.workload.check_recovery(&node).await;
        let input = node.child.stdin.take().unwrap();
        (node, input)
    }

    async fn serve(&mut self) {
        let (first, last) = self.some_history();
        let backfill =
            format!("--backfill history --backfill-final --backfill-range {first}..{last}");
        let flags = if self.random.u8(..4) == 0 { &backfill } else { "" };
        let compacting = ["", "--compact-sealed", "--compact-sealed --plain-payloads"];
        let choice = self.is_maintained.then(|| [self.random.usize(..3), self.random.usize(..4)]);
        let flags = format!("{flags} {}", compacting[choice.map_or(0, |it| it[0])]);
        let (node, input) = self.start(&flags).await;
        // A command beside the node is killed just before it, and must not fail before that.
        let beside =
            ["compact --keep-orphans 20", "verify"].get(choice.map_or(2, |it| it[1])).map(|args| {
                self.home
                    .command(args)
                    .stdout(Stdio::null())
                    .stderr(Stdio::piped())
                    .spawn()
                    .unwrap()
            });
        let time = Duration::from_millis(self.random.u64(5..500));
        // Faults slow a bucket down, so there a life also lasts for some number of requests.
        let goal = self.bucket.map(|it| (it, it.proxy.requests() + self.random.u64(..50)));
        let life = async {
            if let Some((bucket, goal)) = goal {
                let is_over = || bucket.proxy.requests() >= goal;
                eventually(async || is_over().then_some(()).ok_or_else(|| node.log())).await;
            }
            tokio::time::sleep(time).await;
            if let Some(mut command) = beside {
                command.kill().unwrap();
                let output = command.wait_with_output().unwrap();
                assert!(output.status.code().is_none_or(|code| code == 0), "{output:?}");
            }
        };
        self.workload.live(&node, input, life).await;
        let log = node.log();
        assert!(!log.contains("panicked") && !log.contains("ERROR"), "{log}");
        node.kill();
        self.died("serving");
    }

    async fn rewind(&mut self) {
        let finalized = self.home.status()["finalized"]["number"].as_u64().unwrap();
        let to = BASE.max(finalized - self.random.u64(..12));
        let args = format!("rewind --to {to}");
        if !self.attempt("rewinding", &args, true).await {
            assert_has(self.home.run("verify"), &["sound"]);
            self.attempt("rewinding", &args, false).await;
        }
        self.workload.chain.note_rewind(to);
    }

    async fn run(mut self, crashes: u64) {
        while self.crashes < crashes {
            self.serve().await;
            match self.random.u8(..6) {
                0 => _ = self.attempt("recovering", &format!("serve {}", self.flags), true).await,
                1 => _ = self.attempt("compacting", "compact --level 4", true).await,
                2 => {
                    let (first, last) = self.some_history();
                    let args = format!("backfill --final --range {first}..{last} history");
                    if self.attempt("backfilling", &args, true).await {
                        self.workload.chain.note_backfill(first..=last);
                    }
                }
                3 => self.rewind().await,
                4 => assert_has(self.home.run("verify"), &["sound"]),
                _ => {}
            }
        }
        self.finish().await;
    }

    async fn finish(mut self) {
        assert_has(self.home.run("verify"), &["sound"]);
        self.attempt("backfilling", "backfill --final history", false).await;
        let (node, input) = self.start("").await;
        let workload = &self.workload;
        let check = async {
            let is_rebuilt = async || {
                let views = node.json("/status").await["chains"][0]["views"].take();
                (views["start"].as_u64() <= Some(1) && views["start"].is_u64())
                    .then_some(())
                    .ok_or(views.to_string())
            };
            eventually(is_rebuilt).await;
            if let Some(bucket) = self.bucket {
                eventually(async || bucket.check_injected()).await;
                node.wait_for("/archive/evicted/0/0", 8).await;
            }
            workload.converge(&node).await;
            node.wait_for("/views/position/hash", workload.chain.hash_at(workload.chain.head()))
                .await;
            let replayed = replay::replayed(&workload.chain.lines(), &replay::flags()).await;
            assert!(everything(&node).await == replayed, "the views differ from a replay");
        };
        workload.live(&node, input, check).await;
        assert!(!node.log().contains("ERROR"), "{}", node.log());
        node.kill();
        assert_has(
            self.home.run("verify"),
            &[&format!("{} blocks checked", workload.chain.head()), "sound"],
        );
        let writes = workload.streams.acknowledged();
        let blocks = workload.chain.head();
        self.count("acknowledged writes", writes);
        self.count("blocks", blocks);
        let archive = self.home.status()["archive"].take();
        let evicted = archive["evicted"].as_array().into_iter().flatten();
        evicted.for_each(|it| {
            self.count("evicted blocks", it[1].as_u64().unwrap() + 1 - it[0].as_u64().unwrap())
        });
        assert_eq!(self.counts.contains_key("evicted blocks"), !archive.is_null());
    }
}

async fn crash(kind: &str, default: u64) {
    let mut counts = Counts::new();
    let total = setting(kind, default);
    let first = setting("SEED", 1);
    let mut injected = BTreeMap::new();
    for (seed, done) in (first..).zip((0..total).step_by(CRASHES_IN_A_STORE as usize)) {
        let _seed = Seed(seed);
        let mut bucket = None;
        if kind == "S3_KILLS" {
            let Some(started) = FaultyBucket::start(seed) else { return };
            bucket = Some(started);
        }
        let mut run = Run::new(seed, bucket.as_ref(), &mut counts);
        if kind == "CUTS" {
            let Some(shim) = Shim::new(&run.home) else { return };
            run.shim = Some(shim);
        }
        let folder = url::Url::from_file_path(run.home.path("bucket")).unwrap();
        match kind {
            "ARCHIVED_KILLS" => run.flags += &format!(" --archive {folder} --local-budget 20KiB"),
            "S3_KILLS" => run.flags += &format!(" --archive {} --local-budget 20KiB", s3::URL),
            _ => {}
        }
        run.run(CRASHES_IN_A_STORE.min(total - done)).await;
        for (fault, count) in bucket.iter().flat_map(|bucket| bucket.proxy.injected()) {
            *injected.entry(fault).or_insert(0) += count;
        }
    }
    report(format!("{} from seed {first}: {counts:?}", kind.to_lowercase()));
    if kind == "S3_KILLS" {
        report(format!("faults injected: {injected:?}"));
        for pair in WRITES.into_iter().flat_map(|write| WRITE_FAULTS.map(|fault| (write, fault))) {
            assert!(total < KILLS_FOR_ALL_FAULTS || injected.contains_key(&pair), "no {pair:?}");
        }
    }
}

#[tokio::test]
async fn the_checks_hold_over_kills() {
    crash("KILLS", 16).await;
}

#[tokio::test]
async fn the_checks_hold_over_kills_while_segments_are_archived_and_evicted() {
    crash("ARCHIVED_KILLS", 10).await;
}

#[tokio::test]
async fn the_checks_hold_over_kills_while_s3_fails_throttles_and_loses_replies() {
    crash("S3_KILLS", 5).await;
}

#[tokio::test]
async fn the_checks_hold_over_power_cuts() {
    crash("CUTS", 12).await;
}

#[tokio::test]
async fn the_checks_fail_when_syncing_is_switched_off() {
    let mut counts = Counts::new();
    let mut run = Run::new(1, None, &mut counts);
    let Some(shim) = Shim::new(&run.home) else { return };
    shim.set("skip-sync", "");
    // Maintenance flushes, and RocksDB would then notice the loss itself.
    run.is_maintained = false;
    run.shim = Some(shim);
    let lose = async {
        for _ in 0..CRASHES_IN_A_STORE {
            run.serve().await;
            // The node would notice the loss itself, and it is the clients who must.
            let _ = std::fs::remove_file(run.home.path("blocklog-data/db/ACKNOWLEDGED"));
        }
    };
    let failure = AssertUnwindSafe(lose).catch_unwind().await.expect_err("no loss was noticed");
    let failure = failure.downcast_ref::<String>().unwrap();
    let signs = ["is lost", "finality fell", "answered 4", "not what was acknowledged", "ends at"];
    assert!(signs.iter().any(|sign| failure.contains(sign)), "{failure}");
}
