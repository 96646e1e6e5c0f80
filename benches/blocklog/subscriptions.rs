//! What 100,000 idle subscriptions cost a node that is busy with other streams.

use std::time::Instant;

use futures_util::future::try_join_all;
use serde_json::json;

use crate::{
    appends,
    http::{self, Connection},
    measure::{self, Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
};

const SUBSCRIPTIONS: u64 = 100_000;
const STREAMS: u64 = 1000;
const SECONDS: u64 = 5;
const CONNECTIONS: u64 = 64;

async fn subscribe(server: &Server) -> anyhow::Result<()> {
    let share = async |first: u64| {
        let mut connection = Connection::open(server.address).await?;
        for user in (first..SUBSCRIPTIONS).step_by(CONNECTIONS as usize) {
            let config = json!({"type": "pull-wake", "pattern": format!("users/{user}/**"), "wake_stream": "wakes"});
            let path = format!("/v1/stream/__ds/subscriptions/{user}");
            connection
                .call("PUT", &path, "application/json", config.to_string().as_bytes())
                .await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..CONNECTIONS).map(share)).await.map(drop)
}

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let rounds = size.rounds(
        || Ok([appends::round(Kind::Blocklog, STREAMS, SECONDS)?.0.per_second, 0.0, 0.0, 0.0]),
        || {
            let folder = measure::scratch()?;
            let server = Server::start_in(Kind::Blocklog, folder.path())?;
            block_on(http::create(server.address, 0..STREAMS))?;
            let empty = server.kibibytes("VmRSS:")?;
            block_on(subscribe(&server))?;
            drop(server);

            let started = Instant::now();
            let server = Server::start_in(Kind::Blocklog, folder.path())?;
            let last = format!("/v1/stream/__ds/subscriptions/{}", SUBSCRIPTIONS - 1);
            block_on(async { Connection::open(server.address).await?.get(&last).await.map(drop) })?;
            let start_ms = started.elapsed().as_secs_f64() * 1e3;
            let each = (server.kibibytes("VmRSS:")? - empty) / SUBSCRIPTIONS as f64;
            let load = appends::append_for(&server, STREAMS, SECONDS)?;
            appends::check_stored(&server, STREAMS, &load)?;
            Ok([load.per_second, each, start_ms, server.peak_mib()?])
        },
    )?;
    let peak = rounds.iter().map(|(_, own)| own[3]).fold(0.0, f64::max);
    let rates = rounds.iter().map(|(none, own)| (none.map(|it| it[0]), own[0]));
    let figure = |index: usize| rounds.iter().map(move |(_, own)| (None, own[index]));
    Ok(vec![
        Row::new(
            "Appends beside 100,000 subscriptions, against none",
            "/s",
            Target::None,
            rates,
            peak,
        ),
        Row::new("Memory for each of them", "KiB", Target::None, figure(1), peak),
        Row::new("Ready with them after kill -9", "ms", Target::None, figure(2), peak),
    ])
}
