//! era1 and EraE files.

use std::path::Path;

use super::proofs::{alter_a_log, honest_blocks};
use crate::harness::{
    Home, assert_has, data,
    era::{self, Encoded},
    recorded::{self, Entry, TEST_CHAIN_ID},
};

const MAINNET: &str = "era1/mainnet-00000-5ec1ffb8.era1";
const SEPOLIA: &str = "era1/sepolia-00021-b8814b14.era1";

fn write(home: &Home, chain: &[Entry], with_receipts: bool) -> String {
    let blocks: Vec<_> = chain.iter().map(Encoded::of).collect();
    let (name, content) = era::write(chain[0].number(), &blocks, with_receipts);
    home.write(&name, content);
    name
}

fn name_of(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

#[test]
fn real_era1_files_load_and_mainnets_hashes_are_those_of_the_firehose_bundles() {
    let [Some(mainnet), Some(sepolia), Some(bundles)] =
        [MAINNET, SEPOLIA, "ethereum/merged"].map(data::real)
    else {
        return;
    };
    let home = Home::new();
    for (name, path) in
        [(name_of(&mainnet), &mainnet), ("renamed", &sepolia), ("bundles", &bundles)]
    {
        home.link(name, path);
    }
    assert_has(
        home.run(&format!("backfill --chain era {}", name_of(&mainnet))),
        &["holds 0..8191"],
    );
    let status = home.status();
    assert_eq!([&status["chain_id"], &status["finalized"]["number"]], [1, 8191]);
    home.run("backfill --chain bundles --range ..8191 bundles");
    let headers = |chain: &str| {
        let lines = home.blocks(&format!("--chain {chain}"));
        Vec::from_iter(lines.iter().map(|line| line.rsplit_once(' ').unwrap().0.to_owned()))
    };
    assert!(headers("era").len() == 8192 && headers("era") == headers("bundles"));
    assert_has(home.run("verify --proofs --chain bundles"), &["8192 blocks proven, 0 unproven"]);

    assert_has(home.run("backfill --chain sepolia renamed"), &["holds 172032..180223"]);
    assert_has(
        home.run("verify --proofs --chain sepolia"),
        &["8192 blocks proven", "receipts-root"],
    );
    assert_has(home.fail("backfill --chain era renamed"), &["chain id 11155111"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chain_through_every_fork_gives_the_same_blocks_from_erae_as_over_rpc() {
    let Some(chain) = recorded::test_chain(0) else { return };
    let home = Home::new();
    let name = write(&home, &chain, true);
    assert_has(home.run(&format!("backfill --range 40..49 {name}")), &["Stored 10 blocks"]);
    assert_has(home.run("backfill ."), &["Stored 45 blocks", "holds 0..54."]);
    let right = honest_blocks(&chain, TEST_CHAIN_ID).await;
    assert_eq!(right.len(), 55);
    for (number, (stored, right)) in home.blocks("").iter().zip(&right).enumerate() {
        assert!(stored == right, "block {number} differs");
    }
    let status = home.status();
    assert_eq!(status["chain_id"], TEST_CHAIN_ID);
    assert_eq!(status["proofs"]["checks"].as_array().unwrap().len(), 5);

    assert_has(home.fail("backfill --range 20000.. ."), &["no block in --range", "0..8191"]);
    let piped = Home::new();
    let mut command = piped.command("backfill -");
    crate::harness::succeed(command.stdin(std::fs::File::open(home.path(&name)).unwrap()));
    assert!(piped.blocks("") == right);
}

#[test]
fn real_mainnet_blocks_get_their_senders_prices_and_blob_gas() {
    let Some(chain) = recorded::mainnet() else { return };
    let home = Home::new();
    home.run(&format!("backfill {}", write(&home, &chain, true)));
    // An era file has no total difficulty after the merge, and this node gave one.
    let bare = chain.map(|mut entry| (entry.block["totalDifficulty"].take(), entry).1);
    let right = tokio::runtime::Runtime::new().unwrap().block_on(honest_blocks(&bare, 1));
    assert!(home.blocks("") == right);
}

#[test]
fn a_cut_or_altered_file_is_named_and_nothing_of_it_is_stored() {
    let Some((chain, sepolia)) = recorded::test_chain(30).zip(data::real(SEPOLIA)) else { return };
    let home = Home::new();
    home.run(&format!("backfill {}", write(&home, &chain[..5], true)));
    let before = home.blocks("");
    let refuse = |name: &str, content: &[u8], said: &str| {
        home.write(name, content);
        assert_has(
            home.fail(&format!("backfill {name}")),
            &[name, said, "Nothing of this file was stored"],
        );
    };

    let name = write(&home, &chain, true);
    let whole = std::fs::read(home.path(&name)).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for len in
        [0, 5, 8, whole.len() - 1].into_iter().chain((0..4).map(|_| random.usize(..whole.len())))
    {
        refuse(&name, &whole[..len], "cut short");
    }
    for place in [whole.len() - 1, whole.len() - 20, 100, whole.len() / 2] {
        let mut flipped = whole.clone();
        flipped[place] ^= 1;
        refuse(&name, &flipped, "damaged or has been altered");
    }
    refuse("test-00000-00000000.erae", &whole, "the hash in its name");
    refuse("page.era1", b"<html>404 Not Found</html>", "not an era1 or EraE file");

    let alterations: [(fn(&mut Entry), _); 3] = [
        (alter_a_log, "block 54: it fails the receipts-root check"),
        (
            |it| it.block["transactions"][0]["value"] = "0x1234".into(),
            "fails the transactions-root check",
        ),
        (
            |it| it.block["parentHash"] = it.block["hash"].clone(),
            "its parent is not the block before it",
        ),
    ];
    for (alter, said) in alterations {
        let mut altered = chain.clone();
        alter(&mut altered[24]);
        let name = write(&home, &altered, true);
        refuse(&name, &std::fs::read(home.path(&name)).unwrap(), said);
    }
    let name = write(&home, &chain, false);
    refuse(&name, &std::fs::read(home.path(&name)).unwrap(), "holds no receipts, and so no logs");
    refuse("mainnet-00001-40cf2f3c.era", b"e2\0\0\0\0\0\0\x01\0\0\0\0\0\0\0", "beacon chain");

    // The last total difficulty lies just before the accumulator and the index.
    let mut content = std::fs::read(&sepolia).unwrap();
    let accumulator = content.len() - (8 + 8 * 8194) - 32;
    content[accumulator] ^= 1;
    refuse(name_of(&sepolia), &content, "do not match its accumulator");
    content[accumulator - 40] ^= 1;
    refuse(name_of(&sepolia), &content, "total difficulty does not add up");

    assert!(home.blocks("") == before);
    assert_has(home.run("verify --proofs"), &["5 blocks proven", "sound"]);
}
