//! JSON-RPC on the real blocks, beside nginx serving the same bytes from files.

use std::{
    cell::Cell,
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use prost::Message;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    chains::{self, FIRST, Mainnet},
    evm::{self, eth},
    http::Connection,
    measure::{self, Size, block_on},
    report::{Row, Target},
    server::{Kind, Server},
};

/// Ten sealed segments, and half of one that is not.
const BLOCKS: u64 = 10_500;
/// So many are read in turn, which is far more than the cache of decoded blocks holds.
const READ_BLOCKS: u64 = 1000;
const BLOCKS_OF_LOGS: u64 = 20;
const CONNECTIONS: usize = 4;
const ROUND_TIME: Duration = Duration::from_secs(2);
/// The rare token has a log in one block of this many.
const RARE_EVERY: u64 = 100;

/// The real blocks in turn, each copy with its own number and its own hashes.
struct Chain(Vec<eth::Block>);

fn unique(hash: &[u8], number: u64) -> Bytes {
    alloy_primitives::keccak256([hash, &number.to_be_bytes()].concat()).to_vec().into()
}

impl Chain {
    fn load(is_extended: bool) -> anyhow::Result<Self> {
        let decode = |payload: Vec<u8>| eth::Block::decode(Bytes::from(payload));
        let mut blocks =
            Mainnet::load()?.payloads.into_iter().map(decode).collect::<Result<Vec<_>, _>>()?;
        for block in blocks.iter_mut().filter(|_| !is_extended) {
            block.set_detail_level(eth::block::DetailLevel::DetaillevelBase);
            block.balance_changes.clear();
            block.transaction_traces.iter_mut().for_each(|trace| trace.calls.clear());
        }
        Ok(Self(blocks))
    }

    fn real(&self, number: u64) -> &eth::Block {
        &self.0[number as usize % self.0.len()]
    }

    fn store(&self, count: u64) -> anyhow::Result<TempDir> {
        chains::store(1000, |out| {
            out.write_all(evm::INIT.as_bytes())?;
            for number in FIRST..FIRST + count {
                let mut block =
                    eth::Block { number, hash: unique(b"", number), ..self.real(number).clone() };
                let header = block.header.get_or_insert_default();
                header.number = number;
                header.hash = block.hash.clone();
                header.parent_hash = unique(b"", number - 1);
                block
                    .transaction_traces
                    .iter_mut()
                    .for_each(|it| it.hash = unique(&it.hash, number));
                let mut logs = block
                    .transaction_traces
                    .iter_mut()
                    .flat_map(|it| &mut it.receipt)
                    .flat_map(|it| &mut it.logs);
                if let Some(log) = logs.next().filter(|_| number % RARE_EVERY == 0) {
                    log.address = evm::address(0);
                }
                out.write_all(evm::line(&block, number - 64).as_bytes())?;
            }
            Ok(())
        })
    }

    /// Returns a contract that has logs in only one of the real blocks.
    fn token_of_one_block(&self) -> Option<Bytes> {
        let emitters = |block: &eth::Block| {
            let receipts = block.transaction_traces.iter().flat_map(|it| &it.receipt);
            Vec::from_iter(receipts.flat_map(|it| &it.logs).map(|log| log.address.clone()))
        };
        let others = Vec::from_iter(self.0[1..].iter().flat_map(emitters));
        emitters(&self.0[0]).into_iter().rfind(|address| !others.contains(address))
    }
}

fn serve(store: TempDir) -> anyhow::Result<(Server, TempDir)> {
    let server = Server::start_with(Kind::Blocklog, store.path(), |command| {
        command.args(["--no-views", "--chain-id", "1"]);
    })?;
    Ok((server, store))
}

fn call(method: &str, params: Value) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string()
}

fn get_logs(numbers: Range<u64>, address: Option<&[u8]>) -> String {
    let [from, to] = [numbers.start, numbers.end - 1].map(|it| format!("{it:#x}"));
    call(
        "eth_getLogs",
        json!([{"fromBlock": from, "toBlock": to, "address": address.map(const_hex::encode_prefixed)}]),
    )
}

async fn ask<'a>(connection: &'a mut Connection, call: &str) -> anyhow::Result<&'a [u8]> {
    let body = connection.call("POST", "/rpc", "application/json", call.as_bytes()).await?.body;
    let start = String::from_utf8_lossy(&body[..body.len().min(200)]);
    ensure!(start.contains(r#""result":{"#) || start.contains(r#""result":[{"#), "{call}: {start}");
    Ok(body)
}

/// Makes the calls of each group in a row, and the groups in turn on several connections.
fn beside_nginx(
    name: &str,
    target: f64,
    server: &Server,
    groups: &[Vec<String>],
) -> anyhow::Result<Row> {
    let folder = measure::scratch()?;
    block_on(async {
        let mut connection = Connection::open(server.address).await?;
        for (group, calls) in groups.iter().enumerate() {
            for (place, call) in calls.iter().enumerate() {
                std::fs::write(
                    folder.path().join(format!("{group}-{place}")),
                    ask(&mut connection, call).await?,
                )?;
            }
        }
        Ok(())
    })?;
    let nginx = Server::start_on(Kind::Nginx, folder)?;
    measure::settle_disk()?;
    let next = Cell::new(0);
    let rate = |server: &Server, is_nginx: bool| {
        let started = Instant::now();
        let work = async |_| {
            let mut connection = Connection::open(server.address).await?;
            let mut bytes = 0;
            while started.elapsed() < ROUND_TIME {
                let group = next.replace(next.get() + 1) % groups.len();
                for (place, call) in groups[group].iter().enumerate() {
                    bytes += match is_nginx {
                        true => connection.get(&format!("/{group}-{place}")).await?.body.len(),
                        false => ask(&mut connection, call).await?.len(),
                    };
                }
            }
            anyhow::Ok(bytes)
        };
        let bytes: usize = block_on(try_join_all((0..CONNECTIONS).map(work)))?.into_iter().sum();
        Ok(bytes as f64 / 1e6 / started.elapsed().as_secs_f64())
    };
    let rounds = Size::Own.rounds(|| rate(&nginx, true), || rate(server, false))?;
    Ok(Row::new(name, "MB/s", Target::AtLeast(target), rounds, server.peak_mib()?))
}

/// The mean time of these calls, one after another.
fn millis(server: &Server, calls: &[String]) -> anyhow::Result<f64> {
    block_on(async {
        let mut connection = Connection::open(server.address).await?;
        let started = Instant::now();
        for call in calls {
            ask(&mut connection, call).await?;
        }
        Ok(started.elapsed().as_secs_f64() * 1e3 / calls.len() as f64)
    })
}

fn whole_blocks(name: &str, server: &Server) -> anyhow::Result<Row> {
    let pair = |number: u64| {
        let number = format!("{number:#x}");
        vec![
            call("eth_getBlockByNumber", json!([number, true])),
            call("eth_getBlockReceipts", json!([number])),
        ]
    };
    beside_nginx(name, 0.15, server, &Vec::from_iter((FIRST..FIRST + READ_BLOCKS).map(pair)))
}

pub fn run(size: Size) -> anyhow::Result<Vec<Row>> {
    if size == Size::Tenfold {
        return Ok(Vec::new());
    }
    let chain = Chain::load(false)?;
    let (server, _store) = serve(chain.store(BLOCKS)?)?;
    let ranges = (FIRST..FIRST + READ_BLOCKS).step_by(BLOCKS_OF_LOGS as usize);
    let dense =
        Vec::from_iter(ranges.map(|start| vec![get_logs(start..start + BLOCKS_OF_LOGS, None)]));
    let mut rows = vec![
        beside_nginx("`eth_getLogs` of all logs", 0.25, &server, &dense)?,
        whole_blocks("A full block and its receipts", &server)?,
    ];
    let (extended, _store) = serve(Chain::load(true)?.store(READ_BLOCKS)?)?;
    rows.push(whole_blocks("The same, from extended payloads", &extended)?);
    drop(extended);

    let common = chain.token_of_one_block().context("every contract is in several blocks")?;
    for (name, first, token) in [
        ("A token in 1 block of 100, over 10,000 blocks", FIRST, evm::address(0)),
        ("The same, with 500 blocks not yet indexed", FIRST + 500, evm::address(0)),
        ("A token in 1 block of 23, over 10,000 blocks", FIRST, common),
    ] {
        let calls = vec![get_logs(first..first + 10_000, Some(&token)); 10];
        let rounds = size.rounds(|| Ok(0.0), || millis(&server, &calls))?;
        let rounds = rounds.into_iter().map(|(_, own)| (None, own));
        rows.push(Row::new(name, "ms", Target::AtMost(20.0), rounds, server.peak_mib()?));
    }

    let (small, _store) = serve(chain.store(BLOCKS / 10)?)?;
    let by_hash = |server: &Server, blocks: u64| {
        let random = |_| {
            let number = FIRST + fastrand::u64(..blocks);
            let own = fastrand::choice(&chain.real(number).transaction_traces)?;
            Some(call(
                "eth_getTransactionByHash",
                json!([const_hex::encode_prefixed(unique(&own.hash, number))]),
            ))
        };
        millis(server, &Vec::from_iter((0..1000).filter_map(random)))
    };
    let rounds = size.rounds(|| by_hash(&small, BLOCKS / 10), || by_hash(&server, BLOCKS))?;
    let name = "A transaction by hash, against a tenth of the store";
    rows.push(Row::new(name, "ms", Target::AtMost(2.0), rounds, server.peak_mib()?));
    rows.push(index_size()?);
    Ok(rows)
}

/// The files of the column family that holds the hash index. The store is not compacted, so what merges
/// have left behind counts. So do the segments' indexes, which are tiny for these blocks.
fn index_size() -> anyhow::Result<Row> {
    const INDEXED_BLOCKS: u64 = 20_000;
    const TRANSACTIONS: u64 = 150;
    let store = measure::scratch()?;
    let backfill = |numbers: Range<u64>, transactions: u64| {
        let mut command = measure::backfill(&store, "-".as_ref());
        chains::pipe(command.args(["--final", "--log-level", "error"]), |out| {
            out.write_all(evm::INIT.as_bytes())?;
            for number in numbers {
                let own = |index: u64| eth::TransactionTrace {
                    hash: unique(&index.to_be_bytes(), number),
                    ..evm::transaction(Vec::new())
                };
                let block = evm::block(number, [0, 0], (0..transactions).map(own).collect());
                out.write_all(evm::line(&block, 0).as_bytes())?;
            }
            Ok(())
        })
    };
    backfill(1..INDEXED_BLOCKS + 1, TRANSACTIONS)?;
    // Opening the store again moves what its write-ahead log holds into the tables.
    backfill(INDEXED_BLOCKS + 1..INDEXED_BLOCKS + 2, 0)?;

    let (options, path) = (rocksdb::Options::default(), store.path().join("db"));
    let files =
        rocksdb::DB::open_cf_for_read_only(&options, path, ["indexes"], false)?.live_files()?;
    let own = files.iter().filter(|file| file.column_family_name == "indexes");
    let each =
        own.map(|file| file.size).sum::<usize>() as f64 / (INDEXED_BLOCKS * TRANSACTIONS) as f64;
    ensure!(each >= 8.0, "the tables hold {each} bytes a transaction, so entries are missing");
    let name = "Disk for the hash index, each transaction";
    Ok(Row::new(name, "B", Target::AtMost(16.0), [(None, each)], 0.0))
}
