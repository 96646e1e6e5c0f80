use std::{io::Write, process::Command};

use serde_json::json;

use crate::{
    dna::Client,
    harness::{Home, assert_has, data, executable, fire, succeed},
};

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn zstd(text: &str) -> Vec<u8> {
    zstd::encode_all(text.as_bytes(), 1).unwrap()
}

fn log(numbers: std::ops::RangeInclusive<u64>) -> String {
    fire::INIT.to_owned() + &fire::main(numbers, 0)
}

#[tokio::test]
async fn real_polygon_reorgs_end_at_the_known_head() {
    let Some(file) = data::real("polygon/reorgs.fire") else { return };
    let home = Home::new();
    assert_has(succeed(home.command("backfill").arg(file)), &["Stored 62 blocks"]);

    let chain = home.status();
    let hash = "264d2a905883afbc5f490da89b0afa63edf13c952c9363be7e8b2dcf7e8287a6";
    assert_eq!(chain["head"], json!({"number": 13522962, "hash": hash}));
    assert_eq!((&chain["reorgs"], &chain["waiting_blocks"]), (&json!(3), &json!(0)));

    let node = home.serve("");
    let steps = node.json("/v1/stream/chains/default/accepted/headers").await;
    let count = |kind| steps.as_array().unwrap().iter().filter(|step| step["step"] == kind).count();
    assert_eq!((count("new") - count("undo"), count("undo")), (55, 7));
}

#[test]
fn plain_zstd_and_gzip_files_are_told_apart_by_content_and_may_be_joined() {
    let home = Home::new();
    home.write("a.zst", log(1..=2));
    home.write("b", [zstd(&fire::main(3..=4, 0)), zstd(&fire::main(5..=6, 0))].concat());
    home.write("c.txt", [gzip(&log(7..=8)), gzip(&fire::main(9..=10, 0))].concat());
    assert_has(home.run("backfill a.zst b c.txt"), &["Stored 10 blocks", "holds 1..10"]);

    let before = home.status();
    assert_has(home.run("backfill a.zst b c.txt"), &["Stored 0 blocks", "10 more were already"]);
    assert_eq!(home.status(), before);
}

#[test]
fn a_fault_names_the_file_and_line_and_keeps_what_came_before() {
    let home = Home::new();
    home.write("good", log(1..=2));
    home.write("bad", log(3..=3) + "FIRE BLOCK four m4 3 m3 0 0 \n" + &fire::main(4..=4, 0));
    assert_has(home.fail("backfill good bad"), &["bad: line 3: block_num must be"]);
    assert_eq!(home.status()["head"]["number"], 3);

    for whole in [zstd(&log(4..=5)), gzip(&log(4..=5))] {
        home.write("cut", &whole[..whole.len() - 3]);
        assert_has(home.fail("backfill cut"), &["cut: line ", "cannot read on"]);
    }
    home.write("notes", "no blocks here\n");
    assert_has(home.fail("backfill notes"), &["notes: there is no FIRE INIT line"]);
    assert_has(home.fail("backfill good absent"), &["cannot read absent"]);
}

#[test]
fn a_gap_fails_with_a_remedy_that_works() {
    let home = Home::new();
    home.write("gappy", log(1..=2) + &fire::main(6..=7, 0));
    home.write("whole", log(1..=9));
    assert_has(
        home.fail("backfill gappy"),
        &[
            "error: gappy: line 4: block 6 needs parent m5, which is not stored (the head is 2)",
            "blocklog backfill --range 3..5",
        ],
    );
    assert_has(home.run("backfill --range 3..5 whole"), &["Stored 3 blocks", "holds 1..7"]);
}

#[tokio::test]
async fn older_history_joins_below_the_first_block_and_is_sealed() {
    let home = Home::new();
    home.write("whole", log(1..=50));
    home.run("backfill --segment-size 10 --range 25.. --final whole");
    assert_eq!(home.status()["sealed"], json!([30, 49]));
    assert_has(home.run("backfill --range ..20 whole"), &["20 blocks wait", "--range 21..24"]);
    home.run("backfill --range 21..24 whole");

    let chain = home.status();
    assert_eq!((&chain["first"]["number"], &chain["sealed"]), (&json!(1), &json!([10, 49])));
    let node = home.serve("");
    assert_has(&Client::follow(&node).await.take(1).await[0], &["finalized ..20:m20 [m1 m2 "]);
}

#[test]
fn the_progress_bar_is_drawn_on_a_terminal_and_nowhere_else() {
    let home = Home::new();
    home.write("in", log(1..=3));
    assert!(home.command("backfill in").output().unwrap().stderr.is_empty());

    let mut terminal = Command::new("script");
    terminal.args(["-qec", "stty cols 80 rows 24; \"$PROGRAM\" backfill in", "/dev/null"]);
    terminal.env("PROGRAM", executable()).env("TERM", "xterm").current_dir(home.path(""));
    assert_has(succeed(&mut terminal), &["░", " left", "Stored 0 blocks"]);
}

#[test]
fn a_backfill_whose_blocks_cannot_be_read_afterwards_fails() {
    let home = Home::new();
    home.write("stored", log(100..=120));
    home.write("gappy", log(1..=49) + &fire::main(60..=110, 0));
    home.write("foreign", fire::INIT.to_owned() + &fire::fork('x', 105..=110, 'x', 0));
    home.run("backfill stored");
    assert_has(home.fail("backfill gappy"), &["does not join", "--range 50..59"]);
    assert_eq!(home.status()["holes"], json!([[50, 59]]));
    assert_has(home.fail("backfill foreign"), &["never meets the stored chain"]);
    assert_has(home.fail("backfill --range 500.. stored"), &["no block in --range", "100..120"]);
}
