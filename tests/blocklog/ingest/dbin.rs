//! Bundles and one-block files.

use std::{fs, io::Write, process::Stdio};

use serde_json::json;

use crate::harness::{Home, assert_has, data, fire};

const HASH_8299: &str = "41e8c72aa13df064e1ae4751a0e5f96bf8d3eff69a9410e802b484cbd315dcb7";

fn with_real(name: &str) -> Option<Home> {
    let home = Home::new();
    home.link("in", &data::real(name)?);
    Some(home)
}

#[test]
fn mainnet_loads_in_two_overlapping_ranges_the_later_first_and_survives_an_export() {
    let Some(home) = with_real("ethereum/merged") else { return };
    assert_has(home.run("backfill --range 3950..8299 in"), &["Stored 4350 blocks"]);
    assert_has(
        home.run("backfill --range 0..4150 in"),
        &["Stored 3950 blocks", "201 more", "0..8299."],
    );
    let chain = home.status();
    assert_eq!(chain["finalized"], json!({"number": 8299, "hash": HASH_8299}));
    assert_eq!([&chain["holes"], &chain["sealed"]], [&json!([]), &json!([0, 7999])]);
    assert_has(home.run("verify"), &["8300 blocks checked", "sound"]);

    home.run("export out");
    assert_eq!(fs::read_dir(home.path("out/merged-blocks")).unwrap().count(), 83);
    home.run("backfill --data-dir copy out");
    assert!(home.blocks("") == home.blocks("--data-dir copy"));
}

#[test]
fn the_irregular_bundle_loads_alone_and_among_the_regular_ones() {
    let Some(home) = with_real("ethereum/merged-irregular") else { return };
    home.link("regular", &data::real("ethereum/merged").unwrap());
    assert_has(home.run("backfill in"), &["Stored 101 blocks", "holds 1499..1599."]);
    assert_has(
        home.run("backfill --range 1400..1699 regular"),
        &["Stored 199", "holds 1400..1699."],
    );
}

#[test]
fn solana_blocks_get_their_parents_numbers_in_whatever_order_they_come() {
    let Some(home) = with_real("solana") else { return };
    assert_has(home.run("backfill in"), &["Stored 88 blocks"]);
    assert_eq!(home.status()["payload_type"], "sf.bstream.v0.SOLANA");
    let whole = home.blocks("");
    let field = |line: &String, index| line.split(' ').nth(index).unwrap().parse::<u64>().unwrap();
    let skip = whole.iter().find(|line| field(line, 4) + 1 < field(line, 2)).unwrap();

    // Cut out of the file, so that nothing before a block tells its parent's number.
    let file =
        zstd::decode_all(fs::File::open(home.path("in/0055065000.dbin.zst")).unwrap()).unwrap();
    let mut cut = 10;
    for _ in whole.iter().take_while(|line| *line != skip) {
        cut += 4 + u32::from_be_bytes(file[cut..][..4].try_into().unwrap()) as usize;
    }
    home.write("lower", &file[..cut]);
    home.write("upper", [&file[..10], &file[cut..]].concat());
    home.run("backfill --data-dir split --segment-size 4 upper");
    home.run("backfill --data-dir split lower");
    assert!(home.blocks("--data-dir split") == whole);
    home.run("verify --data-dir split");
}

#[test]
fn one_block_files_are_not_final_and_hold_what_the_fire_lines_hold() {
    let Some(home) = with_real("ethereum/one-block") else { return };
    home.link("lines", &data::real(data::ETHEREUM).unwrap());
    home.run("backfill in");
    home.run("backfill --data-dir fire lines");
    assert!(home.status()["finalized"].is_null());
    assert!(home.blocks("") == home.blocks("--data-dir fire"));
}

/// Blocks 1 to 250 in `out`, final up to 240, of which 100 to 199 are in a bundle.
fn exported() -> Home {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + &fire::main(1..=249, 0) + &fire::main(250..=250, 240));
    home.run("backfill --data-dir first in");
    home.run("export --data-dir first out");
    home
}

#[test]
fn files_may_be_plain_gzipped_joined_or_piped() {
    let home = exported();
    let folders = ["out/merged-blocks", "out/one-blocks"].map(|name| fs::read_dir(home.path(name)));
    let mut names: Vec<_> =
        folders.into_iter().flat_map(Result::unwrap).map(|e| e.unwrap().path()).collect();
    names.sort_by_key(|path| path.file_name().unwrap().to_owned());
    assert_eq!(names.len(), 151);
    let joined: Vec<_> = names.iter().flat_map(|path| fs::read(path).unwrap()).collect();
    let plain = zstd::decode_all(&joined[..]).unwrap();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&plain).unwrap();
    home.write("gzip", gzip.finish().unwrap());
    home.write("plain", [b"dbin\x00ETH01", &plain[..]].concat());
    home.write("joined", joined);

    for input in ["out", "gzip", "plain", "joined", "-"] {
        let mut command = home.command(&format!("backfill --data-dir from{input} {input}"));
        let piped = fs::File::open(home.path("joined")).unwrap();
        assert!(command.stdin(piped).stdout(Stdio::null()).status().unwrap().success());
        assert_eq!(
            home.blocks(&format!("--data-dir from{input}")),
            home.blocks("--data-dir first")
        );
        assert_has(home.run(&format!("status --data-dir from{input}")), &["finalized  240"]);
    }
}

#[test]
fn a_truncated_or_corrupt_file_is_named_and_nothing_of_it_is_stored() {
    let home = exported();
    let name = "out/merged-blocks/0000000100.dbin.zst";
    let good = fs::read(home.path(name)).unwrap();
    let plain = zstd::decode_all(&good[..]).unwrap();
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 1], &good[at + 1..]].concat();
    for (bad, cause) in [
        (good[..good.len() - 9].to_vec(), "cut short"),
        (flipped(good.len() - 1), "damaged after"),
        (flipped(good.len() / 2), "damaged after"),
        (plain[..plain.len() - 1].to_vec(), "cut short after 99 blocks"),
        ([&plain[..], &[0xff; 8]].concat(), "is over 1073741824"),
        (b"dbin\x02".to_vec(), "version 2"),
        (Vec::new(), "empty"),
    ] {
        home.write(name, bad);
        assert_has(home.fail("backfill out"), &[name, cause, "Nothing of this file was stored"]);
        let chain = home.status();
        assert_eq!([&chain["head"]["number"], &chain["waiting_blocks"]], [99, 0]);
    }
    home.write(name, good);
    home.write("out/notes.txt", "not blocks");
    assert_has(home.run("backfill out"), &["Stored 151 blocks", "holds 1..250."]);
}

#[test]
fn older_blocks_get_the_type_that_firehose_reads_them_as() {
    for (kind, tag, name) in [
        (1, "EOS", "sf.antelope.type.v1.Block"),
        (5, "CSM", "sf.cosmos.type.v1.Block"),
        (4, "NEA", "sf.bstream.v0.NEAR"),
    ] {
        // Block 7, with its hash, its parent's, its kind and its bytes.
        let block = [&b"\x08\x07\x12\x02m7\x1a\x02m6\x30"[..], &[kind], b"\x42\x03abc"].concat();
        let length = (block.len() as u32).to_be_bytes();
        let home = Home::new();
        home.write("in", [b"dbin\0", tag.as_bytes(), b"01", &length, &block].concat());
        home.run("backfill in");
        assert_eq!(home.status()["payload_type"], name);
        assert!(home.run("export -").starts_with(&format!("FIRE INIT 3.0 {name}\n")));
    }
}
