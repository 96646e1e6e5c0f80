//! An HTTP mirror of era files.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, LazyLock},
};

use aws_lc_rs::digest::{SHA256, digest};
use axum::{
    Router,
    body::Body,
    extract::Path,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Redirect, Response},
    routing::get,
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::json;

use crate::harness::{
    Home, assert_has,
    era::{self, EPOCH},
    eventually,
    recorded::Entry,
    rpc::hex,
};

/// The chain starts this far before the second epoch, and ends as far into the sixth.
const MARGIN: u64 = 10;
const LAST: u64 = 5 * EPOCH + MARGIN - 1;

/// Six files of empty blocks, by name.
static FILES: LazyLock<BTreeMap<String, Bytes>> = LazyLock::new(|| {
    let empty_root = "0x56e81f171bcc55a6ff8345e692c0f86e5b48e01b996cadc001622fb5e363b421";
    let block = json!({
        "parentHash": hex([0; 32]), "sha3Uncles": hex(alloy_primitives::keccak256([0xc0])),
        "miner": hex([1; 20]), "stateRoot": hex([2; 32]), "transactionsRoot": empty_root,
        "receiptsRoot": empty_root, "logsBloom": hex([0; 256]), "difficulty": "0x0", "number": "0x0",
        "gasLimit": "0x1", "gasUsed": "0x0", "timestamp": "0x1", "extraData": "0x",
        "mixHash": hex([0; 32]), "nonce": hex([0; 8]), "transactions": [],
    });
    let entries = [Entry { block, receipts: json!([]), uncles: Vec::new() }];
    let mut blocks = era::repeated(&entries, EPOCH - MARGIN);
    let file = |epoch: u64| {
        let first = (epoch * EPOCH).max(EPOCH - MARGIN);
        let count = ((epoch + 1) * EPOCH).min(LAST + 1) - first;
        let (name, content) =
            era::write(first, &Vec::from_iter(blocks.by_ref().take(count as usize)), true);
        (name, content.into())
    };
    (0..6).map(file).collect()
});

#[derive(Default)]
struct State {
    /// Each request for a file, with the offset that it starts at.
    requests: Vec<(u64, usize)>,
    /// The epochs whose download hangs halfway.
    hanging: HashSet<u64>,
    /// The epochs whose first download breaks off halfway.
    breaking: HashSet<u64>,
    /// The epochs whose file is not the one in the checksums.
    altered: HashSet<u64>,
}

fn download(state: &mut State, name: &str, headers: &HeaderMap) -> Response {
    if name == "checksums.txt" {
        let line = |content| format!("{}\n", hex(digest(&SHA256, content)));
        return String::from_iter(FILES.values().map(|content| line(content))).into_response();
    }
    let epoch = FILES.keys().position(|known| known == name).unwrap() as u64;
    let mut content = FILES[name].clone();
    if state.altered.contains(&epoch) {
        content = [&content[..], b"!"].concat().into();
    }
    let range =
        headers.get("range").map(|it| it.to_str().unwrap()["bytes=".len()..].trim_end_matches('-'));
    let start = range.map_or(0, |start| start.parse().unwrap());
    state.requests.push((epoch, start));
    let len = content.len();
    if start >= len {
        return (StatusCode::RANGE_NOT_SATISFIABLE, [("content-range", format!("bytes */{len}"))])
            .into_response();
    }
    let half = stream::iter([Ok(content.slice(start.min(len / 2)..len / 2))]);
    let body = if state.hanging.contains(&epoch) {
        Body::from_stream(half.chain(stream::pending()))
    } else if state.breaking.remove(&epoch) {
        Body::from_stream(half.chain(stream::once(async {
            tokio::task::yield_now().await;
            Err(std::io::Error::other("broken"))
        })))
    } else {
        content.slice(start..).into()
    };
    let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    (status, [("content-range", format!("bytes {start}-{}/{len}", len - 1))], body).into_response()
}

async fn start() -> (String, Arc<Mutex<State>>) {
    let state = Arc::new(Mutex::new(State::default()));
    let shared = state.clone();
    let listing =
        String::from_iter(FILES.keys().map(|name| format!("<a href=\"{name}\">{name}</a>\n")));
    let file = async move |Path(name): Path<String>, headers: HeaderMap| {
        download(&mut shared.lock(), &name, &headers)
    };
    let router = Router::new()
        .route("/test", get(Redirect::permanent("/era/test/")))
        .route("/era/test/", get(listing))
        .route("/era/test/{name}", get(file));
    (crate::harness::serve(router).await + "/test", state)
}

/// The sizes of the files that have been downloaded and not yet deleted.
fn downloads(home: &Home) -> Vec<u64> {
    let entries =
        std::fs::read_dir(home.path("blocklog-data/downloads/default")).into_iter().flatten();
    entries.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mirror_is_loaded_a_few_files_at_a_time_and_a_killed_backfill_goes_on() {
    let (url, state) = start().await;
    state.lock().hanging.insert(1);
    state.lock().breaking.insert(2);
    let home = Home::new();
    let mut child = home
        .command(&format!("backfill {url}"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let sizes: Vec<_> = FILES.values().map(|content| content.len() as u64).collect();
    let mut expected = vec![sizes[1] / 2, sizes[2], sizes[3], sizes[4]];
    expected.sort();
    eventually(async || {
        let mut found = downloads(&home);
        found.sort();
        (found == expected).then_some(()).ok_or(format!("{found:?} is not {expected:?}"))
    })
    .await;
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(state.lock().requests.iter().all(|(epoch, _)| *epoch < 5));

    *state.lock() = State::default();
    assert_has(
        home.run(&format!("backfill {url}")),
        &[&format!("holds {}..{LAST}.", EPOCH - MARGIN)],
    );
    let mut requests = std::mem::take(&mut state.lock().requests);
    requests.sort();
    let [.., second, third, fourth, fifth, _] =
        Vec::from_iter(sizes.iter().map(|it| *it as usize))[..]
    else {
        unreachable!()
    };
    assert_eq!(
        requests[requests.len() - 5..],
        [(1, second / 2), (2, third), (3, fourth), (4, fifth), (5, 0)]
    );
    assert!(!home.path("blocklog-data/downloads").exists());

    assert_has(home.run(&format!("backfill --range {EPOCH}.. {url}")), &["Stored 0 blocks"]);
    assert_eq!(state.lock().requests, [(5, 0)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_with_a_wrong_checksum_is_named_and_only_the_range_is_downloaded() {
    let (url, state) = start().await;
    state.lock().altered.insert(5);
    let home = Home::new();
    let name = FILES.keys().last().unwrap();
    let error = home.fail(&format!("backfill --range {}.. {url}", 5 * EPOCH - 3));
    assert_has(error, &[name, "SHA-256", "Nothing of this file was stored"]);
    assert_eq!(home.status()["head"]["number"], 5 * EPOCH - 1);
    assert!(
        state.lock().requests.iter().all(|(epoch, _)| *epoch >= 4) && downloads(&home).is_empty()
    );

    state.lock().altered.clear();
    let file = url.replace("/test", &format!("/era/test/{name}"));
    assert_has(home.run(&format!("backfill {file}")), &["Stored 10 blocks"]);
    assert_has(home.fail(&format!("backfill --range 100000.. {url}")), &["no block in --range"]);
    let beyond = format!("backfill --range {LAST}..100000 {url}");
    assert_has(
        home.fail(&beyond),
        &["--range ends at 100000, and the mirror's last epoch at 49151"],
    );
    assert_has(home.fail(&format!("backfill {url}-typo")), &["is no mirror of era files"]);
}
