//! Exports, held to what firehose-core's merger and readers assume.

use std::{fs, io::Read, os::unix::fs::FileTypeExt};

use prost::Message;

use crate::harness::{Home, assert_has, fire};

#[allow(missing_docs, dead_code, clippy::all)]
mod bstream {
    tonic::include_proto!("sf.bstream.v1");
}

fn home_with(lines: &str) -> Home {
    let home = Home::new();
    home.write("in", fire::INIT.to_owned() + lines);
    home.run("backfill in");
    home
}

/// Blocks 95 to 310, final up to 304.
fn ragged() -> Home {
    home_with(&(fire::main(95..=309, 0) + &fire::main(310..=310, 304)))
}

fn names(home: &Home, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(home.path(folder)).into_iter().flatten();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn blocks(home: &Home, file: &str) -> Vec<bstream::Block> {
    let bytes = zstd::decode_all(fs::File::open(home.path(file)).unwrap()).unwrap();
    assert_eq!(&bytes[..5], b"dbin\x01");
    let mut rest = &bytes[7 + usize::from(bytes[6])..];
    let mut blocks = Vec::new();
    while let Some((length, after)) = rest.split_first_chunk() {
        let (block, after) = after.split_at(u32::from_be_bytes(*length) as usize);
        blocks.push(bstream::Block::decode(block).unwrap());
        rest = after;
    }
    blocks
}

/// The numbers in each bundle of a folder, whose every name must be a bundle's.
fn bundles(home: &Home, folder: &str) -> Vec<(u64, Vec<u64>)> {
    let bundle = |name: String| {
        let base = name.strip_suffix(".dbin.zst").filter(|base| base.len() == 10);
        let numbers = blocks(home, &format!("{folder}/{name}")).into_iter().map(|it| it.number);
        (base.unwrap().parse().unwrap(), numbers.collect())
    };
    names(home, folder).into_iter().map(bundle).collect()
}

/// The numbers of a folder's one-block files, whose names must agree with their blocks.
fn singles(home: &Home, folder: &str) -> Vec<u64> {
    let single = |name: String| {
        let [block] = &blocks(home, &format!("{folder}/{name}"))[..] else { panic!("{name}") };
        let bstream::Block { number, id, parent_id, lib_num, .. } = block;
        assert_eq!(name, format!("{number:010}-{id}-{parent_id}-{lib_num}-blocklog.dbin.zst"));
        *number
    };
    names(home, folder).into_iter().map(single).collect()
}

fn whole(base: u64) -> (u64, Vec<u64>) {
    (base, Vec::from_iter(base..base + 100))
}

#[test]
fn only_complete_final_bundles_are_written_and_the_other_blocks_go_apart() {
    let home = ragged();
    assert_has(home.run("export out"), &["Bundles: 2 in out/merged-blocks", "files: 16 in out/"]);
    assert_eq!(names(&home, "out"), ["merged-blocks", "one-blocks"]);
    assert_eq!(bundles(&home, "out/merged-blocks"), [whole(100), whole(200)]);
    assert_eq!(singles(&home, "out/one-blocks"), Vec::from_iter((95..100).chain(300..=310)));

    home.run("backfill --data-dir copy out");
    assert_eq!(home.blocks("--data-dir copy"), home.blocks(""));
    assert_has(home.run("status --data-dir copy"), &["finalized  304"]);

    home.run("export --range 198..202 few");
    assert_eq!(names(&home, "few"), ["one-blocks"]);
    assert_eq!(singles(&home, "few/one-blocks"), [198, 199, 200, 201, 202]);
}

#[test]
fn a_bundle_is_complete_where_the_chain_begins_or_skips_numbers() {
    let line = |number, parent: u64, lib| {
        format!("FIRE BLOCK {number} m{number} {parent} m{parent} {lib} 0 \n")
    };
    let genesis = "FIRE BLOCK 150 m150 0  0 0 \n".to_owned();
    let home =
        home_with(&(genesis + &line(190, 150, 0) + &line(310, 190, 0) + &line(405, 310, 405)));
    home.run("export out");
    let expected = [(100, vec![150, 190]), (200, vec![]), (300, vec![310])];
    assert_eq!(bundles(&home, "out/merged-blocks"), expected);
    assert_eq!(singles(&home, "out/one-blocks"), [405]);
}

#[test]
fn a_folder_of_bundles_is_added_to_and_gets_nothing_else() {
    let home = ragged();
    home.run("export --range 100..199 store");
    assert_has(home.fail("export --range 200.. store"), &["holds bundles", "--one-blocks"]);
    assert_has(home.fail("export --one-blocks store/rest store"), &["must be outside"]);
    assert_eq!(bundles(&home, "store"), [whole(100)]);

    home.run("export --range 200.. --one-blocks rest store");
    assert_eq!(bundles(&home, "store"), [whole(100), whole(200)]);
    assert_eq!(singles(&home, "rest"), Vec::from_iter(300..=310));

    // A bundle of 200 blocks would lose half of them.
    let [first, second] = ["store/0000000100.dbin.zst", "store/0000000200.dbin.zst"];
    home.write(first, [first, second].map(|name| fs::read(home.path(name)).unwrap()).concat());
    assert_has(home.fail("export --range 100..199 store"), &["holds blocks 100..299"]);
}

#[test]
fn init_has_only_the_type_and_simulated_blocks_are_still_known_as_such() {
    const INIT: &str = "FIRE INIT 3.0 sf.ethereum.type.v2.Block\n";
    let home = Home::new();
    let simulated = home.run("simulate --blocks 3");
    assert!(simulated.starts_with(INIT));
    home.write("in", simulated.repeat(2));
    home.run("backfill in");
    home.run("export out.fire");
    assert!(home.read("out.fire").starts_with(INIT));
    home.run("backfill out.fire");
    home.run("backfill --data-dir copy out.fire");
    assert_has(home.run("status --data-dir copy"), &["simulated"]);

    home.write("real", INIT.to_owned() + &fire::main(1..=1, 0));
    assert_has(home.fail("backfill real"), &["holds simulated blocks"]);
    home.run("backfill --data-dir other real");
    assert_has(home.fail("backfill --data-dir other in"), &["holds real blocks"]);
}

#[test]
fn the_name_of_a_file_decides_its_compression_or_is_refused() {
    let home = home_with(&fire::main(1..=3, 0));
    let plain = home.run("export -");
    for name in
        ["a.fire", "b.fire.gz", "c.FIRE.GZ", "d.fire.zst", "e.fire.zstd", "--format fire f.gz"]
    {
        home.run(&format!("export {name}"));
        let file = fs::File::open(home.path(name.rsplit(' ').next().unwrap())).unwrap();
        let mut reader: Box<dyn Read> = match name.to_lowercase() {
            name if name.contains(".gz") => Box::new(flate2::read::GzDecoder::new(file)),
            name if name.contains(".zst") => Box::new(zstd::Decoder::new(file).unwrap()),
            _ => Box::new(file),
        };
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        assert_eq!(text, plain, "{name}");
    }

    let before = names(&home, "");
    for (name, cause) in [
        ("x.fire.xz", "cannot be written as .xz"),
        ("x.fire.bz2", "cannot be written as .bz2"),
        ("x.fire.tar.gz", "cannot be written as .tar"),
        ("x.fire.gz.zst", "cannot be written as .gz"),
        ("--format fire x.dbin", "cannot be written as .dbin"),
        ("--format fire blocklog-data", "is a folder"),
        ("x.dbin.zst", "named like a file"),
        ("x.zip", "named like a file"),
        ("x.json", "named like a file"),
    ] {
        assert_has(
            home.fail(&format!("export {name}")),
            &[name.rsplit(' ').next().unwrap(), cause],
        );
    }
    assert_eq!(names(&home, ""), before);
}

#[test]
fn a_pipe_or_a_link_is_written_through_and_not_replaced() {
    let home = home_with(&fire::main(1..=3, 0));
    home.write("target", "old");
    home.link("link.fire", &home.path("target"));
    home.run("export link.fire");
    assert_eq!(home.read("target"), home.run("export -"));

    let pipe = home.path("pipe.fire");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, rustix::fs::Mode::RWXU).unwrap();
    // Open for writing too, so that opening does not wait for the export.
    let mut reader = fs::File::options().read(true).write(true).open(&pipe).unwrap();
    home.run("export pipe.fire");
    assert!(pipe.metadata().unwrap().file_type().is_fifo());
    let mut start = [0; fire::INIT.len()];
    reader.read_exact(&mut start).unwrap();
    assert_eq!(start, fire::INIT.as_bytes());
}

#[test]
fn a_partial_bundle_that_is_in_the_folder_already_is_pointed_out() {
    let home = ragged();
    home.run("export --range 200..200 one");
    let single = &names(&home, "one/one-blocks")[0];
    fs::create_dir(home.path("out")).unwrap();
    fs::copy(home.path("one/one-blocks").join(single), home.path("out/0000000200.dbin.zst"))
        .unwrap();
    let error = home.fail("export --range 100..249 --one-blocks rest out");
    assert_has(error, &["0000000200.dbin.zst holds only blocks 200..200"]);
}
