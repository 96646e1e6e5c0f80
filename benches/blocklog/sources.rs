//! Ingest with proofs: from a JSON-RPC node, from era files, and live over a WebSocket.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use alloy_primitives::{Address, U256, keccak256};
use anyhow::{Context, ensure};
use rayon::prelude::*;
use secp256k1::{
    Message, Secp256k1,
    ecdsa::{RecoverableSignature, RecoveryId},
};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    era,
    grpc::{self, DnaReader},
    measure::{self, Size, block_on, percentile},
    provider::{FIRST, Provider},
    recorded,
    report::{Row, Target},
    server::{Kind, Server},
};

const BLOCKS: u64 = 2000;
const LIVE_BLOCKS: u64 = 300;
const LIVE_PAUSE: Duration = Duration::from_millis(40);

fn ensure_all_proven(store: &TempDir) -> anyhow::Result<()> {
    let proofs = &measure::stored_chain(store)?["proofs"];
    let checks = proofs["checks"].as_array().map(Vec::len);
    ensure!(checks == Some(5) && proofs["unproven_blocks"] == 0, "not every proof held: {proofs}");
    Ok(())
}

/// A backfill with all proofs, against the last release, which had none.
pub fn rpc(size: Size) -> anyhow::Result<Vec<Row>> {
    let blocks = size.times(BLOCKS);
    let last = FIRST + blocks - 1;
    let provider = Provider::start(blocks)?;
    provider.set_head(last);
    let backfill = |mut command: Command| {
        let store = measure::scratch()?;
        command.args(["backfill", "--data-dir"]).arg(store.path());
        command.args([
            "--range",
            &format!("{FIRST}..{last}"),
            &format!("http://{}", provider.address),
        ]);
        let run = measure::process(&command)?;
        ensure!(measure::stored_head(&store)? == last, "the backfill did not store every block");
        anyhow::Ok((run, store))
    };
    let own = || {
        let (run, store) = backfill(measure::blocklog())?;
        ensure_all_proven(&store).map(|()| run)
    };
    let rounds = size.rounds(|| Ok(backfill(Kind::Released.command()?)?.0), own)?;
    let peak = rounds.iter().map(|(_, own)| own.peak_mib).fold(0.0, f64::max);
    let row = |name, unit, target, figure: &dyn Fn(&measure::Run) -> f64| {
        let figures =
            rounds.iter().map(|(baseline, own)| (baseline.as_ref().map(figure), figure(own)));
        Row::new(name, unit, target, figures, peak)
    };
    let count = blocks as f64;
    Ok(vec![
        row("JSON-RPC backfill with proofs", "blocks/s", Target::AtLeast(1.0), &|run| {
            count / run.seconds
        }),
        row("Its processor time for each block", "ms", Target::AtMost(1.0), &|run| {
            run.processor_seconds * 1e3 / count
        }),
    ])
}

/// Returns what a transaction's sender signed, the signature, and the sender.
fn signature(given: &Value) -> anyhow::Result<(Message, RecoverableSignature, Address)> {
    let number = |name: &str| U256::from_be_slice(&recorded::bytes(&given[name]));
    let encoded = recorded::transaction(given);
    let (r#type, mut list) = encoded.split_at(usize::from(encoded[0] < 0xc0));
    let alloy_rlp::PayloadView::List(fields) = alloy_rlp::Header::decode_raw(&mut list)? else {
        anyhow::bail!("a transaction is not a list");
    };
    let mut signed: Vec<_> =
        fields[..fields.len() - 3].iter().map(|field| field.to_vec()).collect();
    let v = number("v").to::<u64>();
    if v >= 35 {
        signed.extend([(v - 35) / 2, 0, 0].map(alloy_rlp::encode));
    }
    let hash = keccak256([r#type, &recorded::list(signed)].concat());
    let parity = if v < 27 { v } else { 1 - v % 2 };
    let compact = [number("r"), number("s")].map(|it| it.to_be_bytes::<32>());
    let signature = RecoverableSignature::from_compact(
        compact.as_flattened(),
        RecoveryId::try_from(parity as i32)?,
    )?;
    Ok((
        Message::from_digest(hash.0),
        signature,
        Address::from_slice(&recorded::bytes(&given["from"])),
    ))
}

/// An import of EraE files, against recovering the same senders on all cores from hashes that are
/// computed beforehand.
pub fn era(size: Size) -> anyhow::Result<Vec<Row>> {
    let entries = recorded::mainnet().context("the real blocks are needed")?;
    let transactions =
        entries.iter().filter_map(|it| it.block["transactions"].as_array()).flatten();
    let signatures = transactions.map(signature).collect::<anyhow::Result<Vec<_>>>()?;
    let blocks = size.times(BLOCKS);
    let count = blocks as usize / entries.len() * signatures.len();

    let folder = measure::scratch()?;
    let start = FIRST.next_multiple_of(era::EPOCH);
    let mut chain = era::repeated(&entries, start).take(blocks as usize);
    for first in (start..start + blocks).step_by(era::EPOCH as usize) {
        let (name, content) =
            era::write(first, &Vec::from_iter(chain.by_ref().take(era::EPOCH as usize)), true);
        std::fs::write(folder.path().join(name), content)?;
    }

    let context = Secp256k1::verification_only();
    let recover = || {
        let started = Instant::now();
        let is_right = (0..count).into_par_iter().all(|index| {
            let (message, signature, sender) = &signatures[index % signatures.len()];
            let key = context.recover_ecdsa(*message, signature);
            key.is_ok_and(|key| {
                Address::from_raw_public_key(&key.serialize_uncompressed()[1..]) == *sender
            })
        });
        ensure!(is_right, "a sender is not the one that the node named");
        Ok(count as f64 / started.elapsed().as_secs_f64())
    };
    let mut peak = 0f64;
    let import = || {
        let store = measure::scratch()?;
        let run = measure::process(&measure::backfill(&store, folder.path()))?;
        ensure!(
            measure::stored_head(&store)? == start + blocks - 1,
            "the import did not store every block"
        );
        ensure_all_proven(&store)?;
        peak = peak.max(run.peak_mib);
        Ok(count as f64 / run.seconds)
    };
    let rounds = size.rounds(recover, import)?;
    Ok(vec![Row::new("Era import", "tx/s", Target::AtLeast(0.6), rounds, peak)])
}

/// From the node's announcement of a block until a DNA client has decoded its USDC transfers.
pub fn websocket(size: Size) -> anyhow::Result<Vec<Row>> {
    let blocks = size.times(LIVE_BLOCKS);
    let mut peak = 0.0;
    let round = || {
        let provider = Provider::start(blocks + 1)?;
        let store = measure::scratch()?;
        let server = Server::start_with(Kind::Blocklog, store.path(), |command| {
            command.args(["--rpc", &format!("ws://{}", provider.address)]);
        })?;
        let times = block_on(async {
            server.wait_for(|chain| chain["head"]["number"] == FIRST).await?;
            let request = grpc::filtered(&[grpc::usdc()]);
            let mut reader = DnaReader::open(grpc::channel(&server).await?, request).await?;
            reader.data().await?;
            let mut times = Vec::new();
            for number in FIRST + 1..=FIRST + blocks {
                tokio::time::sleep(LIVE_PAUSE).await;
                let announced = Instant::now();
                provider.set_head(number);
                let data = reader.data().await?;
                let logs = grpc::count_logs(&data)?;
                times.push(announced.elapsed().as_secs_f64() * 1e3);
                let is_right = data.end_cursor.is_some_and(|it| it.order_key == number);
                ensure!(is_right && logs > 0, "a wrong block came");
            }
            Ok(times)
        })?;
        peak = server.peak_mib()?;
        ensure_all_proven(&store)?;
        Ok(percentile(times, 0.99))
    };
    let rounds = size.rounds(|| Ok(0.0), round)?.into_iter().map(|(_, own)| (None, own));
    Ok(vec![Row::new(
        "A new block from a WebSocket to a client, p99",
        "ms",
        Target::AtMost(50.0),
        rounds,
        peak,
    )])
}
