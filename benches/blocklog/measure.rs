//! Times processes and sums up rounds.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Instant,
};

use anyhow::{Context, ensure};
use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

/// The executable under test. `BLOCKLOG_BENCH_BINARY` names another, to compare two builds.
pub fn blocklog() -> Command {
    let other = std::env::var_os("BLOCKLOG_BENCH_BINARY");
    Command::new(other.unwrap_or_else(|| env!("CARGO_BIN_EXE_blocklog").into()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Own,
    /// One round, whose baseline is the workload at its own size.
    Tenfold,
}

impl Size {
    pub fn times(self, amount: u64) -> u64 {
        if self == Self::Own { amount } else { 10 * amount }
    }

    /// Each round's baseline and then its own figure. The tenfold round takes only the latter.
    pub fn rounds<T>(
        self,
        mut baseline: impl FnMut() -> anyhow::Result<T>,
        mut own: impl FnMut() -> anyhow::Result<T>,
    ) -> anyhow::Result<Vec<(Option<T>, T)>> {
        if self == Self::Tenfold {
            return Ok(vec![(None, own()?)]);
        }
        let rounds = std::env::var("BLOCKLOG_BENCH_ROUNDS").map_or(Ok(5), |text| text.parse())?;
        (0..rounds).map(|_| Ok((Some(baseline()?), own()?))).collect()
    }
}

/// Clients run on one thread, so that they take no more than one core from the server.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

pub fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// A folder on the same disk as the build, because the usual one may be in memory.
pub fn scratch() -> anyhow::Result<TempDir> {
    Ok(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?)
}

/// Writes left over from the round before must not be charged to the next.
pub fn settle_disk() -> anyhow::Result<()> {
    ensure!(Command::new("sync").status()?.success(), "sync failed");
    Ok(())
}

fn store_files(store: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(store.join("db")).into_iter().flatten().flatten().map(|file| file.path())
}

/// The size of a store's files, or of those with one extension. The store may be in use.
pub fn store_bytes(store: &Path, extension: Option<&str>) -> u64 {
    let is_wanted =
        |path: &PathBuf| extension.is_none_or(|it| path.extension() == Some(it.as_ref()));
    store_files(store).filter(is_wanted).filter_map(|path| Some(path.metadata().ok()?.len())).sum()
}

/// Drops a store's files from the page cache. A virtual machine's host may still hold them.
pub fn drop_page_cache(store: &Path) -> anyhow::Result<()> {
    settle_disk()?;
    store_files(store)
        .try_for_each(|path| Ok(fadvise(fs::File::open(path)?, 0, None, Advice::DontNeed)?))
}

pub struct Run {
    pub seconds: f64,
    /// In user and system mode, over all threads.
    pub processor_seconds: f64,
    pub peak_mib: f64,
    pub succeeded: bool,
    pub stderr: String,
}

/// Runs a command from start to exit under GNU time, with its output discarded.
pub fn process(command: &Command) -> anyhow::Result<Run> {
    let run = attempt(command)?;
    ensure!(run.succeeded, "{command:?} failed: {}", run.stderr);
    Ok(run)
}

/// The same, for a command that may fail.
pub fn attempt(command: &Command) -> anyhow::Result<Run> {
    let mut timed = Command::new("time");
    timed.args(["-f", "%M %U %S"]).arg(command.get_program()).args(command.get_args());
    settle_disk()?;
    let started = Instant::now();
    let output = timed.stdout(Stdio::null()).output().context("GNU time is needed")?;
    let seconds = started.elapsed().as_secs_f64();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    let figures = stderr.lines().last().unwrap_or_default().split(' ').map(str::parse);
    let [peak_kib, user, system]: [f64; 3] = figures
        .collect::<Result<Vec<_>, _>>()?
        .try_into()
        .ok()
        .context("time gave other figures")?;
    let succeeded = output.status.success();
    Ok(Run {
        seconds,
        processor_seconds: user + system,
        peak_mib: peak_kib / 1024.0,
        succeeded,
        stderr,
    })
}

pub fn backfill(store: &TempDir, input: &Path) -> Command {
    let mut command = blocklog();
    command.args(["backfill", "--data-dir"]).arg(store.path()).arg(input);
    command
}

/// The store's first chain, as `blocklog status` shows it.
pub fn stored_chain(store: &TempDir) -> anyhow::Result<serde_json::Value> {
    let output = blocklog().args(["status", "--json", "--data-dir"]).arg(store.path()).output()?;
    Ok(serde_json::from_slice::<serde_json::Value>(&output.stdout)?["chains"][0].take())
}

pub fn stored_head(store: &TempDir) -> anyhow::Result<u64> {
    stored_chain(store)?["head"]["number"].as_u64().context("the store has no head")
}

/// One figure over all rounds. It prints as its median and range.
pub struct Rounds(Vec<f64>);

impl FromIterator<f64> for Rounds {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Rounds {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }

    pub fn min(&self) -> f64 {
        self.0[0]
    }

    pub fn max(&self) -> f64 {
        self.0[self.0.len() - 1]
    }
}

impl fmt::Display for Rounds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(2);
        write!(f, "{:.digits$} ({:.digits$} to {:.digits$})", self.median(), self.min(), self.max())
    }
}
