//! Crowds of SSE readers on one stream.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use memchr::memmem;
use tokio::{io::AsyncReadExt, sync::Notify, task::LocalSet, time::sleep};

use crate::{
    http::{self, Connection},
    measure::{Size, block_on, percentile},
    report::{Row, Target},
    server::{Kind, Server},
};

const TEXT: &str = "text/plain";
const READERS: u64 = 1000;
const IDLE_READERS: u64 = 10_000;
const MESSAGES: usize = 60;
/// After all readers have had one message, and before the next.
const PAUSE: Duration = Duration::from_millis(10);
const MARK: &[u8] = b"message-";

/// Readers who have each had their first control event.
async fn crowd(server: &Server, count: u64) -> anyhow::Result<Vec<Connection>> {
    let join = async |index| {
        let mut reader = Connection::open_numbered(server.address, index).await?;
        reader.send("GET", &format!("{}?offset=now&live=sse", http::path(0)), "", &[]).await?;
        let mut seen = Vec::new();
        while memmem::find(&seen, b"upToDate").is_none() {
            ensure!(reader.stream.read_buf(&mut seen).await? > 0, "a reader was refused");
        }
        Ok(reader)
    };
    stream::iter(1..=count).map(join).buffer_unordered(64).try_collect().await
}

async fn with_stream(kind: Kind) -> anyhow::Result<(Server, Connection)> {
    let server = Server::start(kind)?;
    let mut writer = Connection::open(server.address).await?;
    writer.call("PUT", &http::path(0), TEXT, b"first").await?;
    Ok((server, writer))
}

/// From just before an append is sent until a reader has it, over all readers and messages.
pub fn fan_out(size: Size) -> anyhow::Result<Vec<Row>> {
    let peak = Cell::new(0.0);
    let round = |kind| {
        block_on(LocalSet::new().run_until(async {
            let (server, mut writer) = with_stream(kind).await?;
            let readers = crowd(&server, size.times(READERS)).await?;
            let shared = std::rc::Rc::new((
                Cell::new(Instant::now()),
                RefCell::new(Vec::new()),
                Notify::new(),
            ));
            let count = readers.len();
            let listen = |mut reader: Connection| {
                let shared = shared.clone();
                tokio::task::spawn_local(async move {
                    let (sent, times, all_have_it) = &*shared;
                    let mut seen = Vec::with_capacity(1024);
                    for number in 0..MESSAGES {
                        let expected = [MARK, format!("{number:04}").as_bytes()].concat();
                        while memmem::find(&seen, &expected).is_none() {
                            ensure!(
                                reader.stream.read_buf(&mut seen).await? > 0,
                                "a reader was cut off"
                            );
                        }
                        ensure!(
                            memmem::find_iter(&seen, MARK).count() == 1,
                            "a reader got a message twice"
                        );
                        seen.clear();
                        times.borrow_mut().push(sent.get().elapsed().as_secs_f64() * 1e3);
                        if times.borrow().len().is_multiple_of(count) {
                            all_have_it.notify_one();
                        }
                    }
                    Ok(reader)
                })
            };
            let tasks: Vec<_> = readers.into_iter().map(listen).collect();
            for number in 0..MESSAGES {
                sleep(PAUSE).await;
                let body = [MARK, format!("{number:04}{}", ".".repeat(244)).as_bytes()].concat();
                shared.0.set(Instant::now());
                writer.call("POST", &http::path(0), TEXT, &body).await?;
                tokio::time::timeout(Duration::from_secs(20), shared.2.notified())
                    .await
                    .context("a message was lost")?;
            }
            for task in tasks {
                task.await??;
            }
            peak.set(server.peak_mib()?);
            Ok(percentile(shared.1.take(), 0.99))
        }))
    };
    let rounds = size.rounds(|| round(Kind::Peer), || round(Kind::Blocklog))?;
    Ok(vec![Row::new(
        "One stream to 1,000 SSE readers, p99",
        "ms",
        Target::AtMost(1.0),
        rounds,
        peak.get(),
    )])
}

/// How much the process grows for each. The kernel's socket buffers are not counted.
pub fn idle(size: Size) -> anyhow::Result<Vec<Row>> {
    let count = size.times(IDLE_READERS);
    let mut peak = 0.0;
    let allowed = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    if allowed.is_some_and(|allowed| allowed < count + 1000) {
        println!("{count} readers need a higher limit on open files, and were not run");
        return Ok(Vec::new());
    }
    let round = || {
        block_on(async {
            let (server, _) = with_stream(Kind::Blocklog).await?;
            let before = server.kibibytes("VmRSS:")?;
            let _readers = crowd(&server, count).await?;
            sleep(Duration::from_millis(300)).await;
            peak = server.peak_mib()?;
            Ok((server.kibibytes("VmRSS:")? - before) / count as f64)
        })
    };
    let rounds = size.rounds(|| Ok(0.0), round)?.into_iter().map(|(_, own)| (None, own));
    Ok(vec![Row::new("10,000 idle live readers, each", "KiB", Target::AtMost(20.0), rounds, peak)])
}
