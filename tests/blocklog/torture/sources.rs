//! Sources that hang, repeat themselves or lie, and input as people save it.

use crate::{
    dna::{Client, after},
    harness::{Home, Node, assert_has, eventually, fire},
    http::error,
};

async fn unready(node: &Node, cause: &str) {
    let is_named = async || {
        let response = node.get("/readyz").await;
        let text =
            if response.status() == 200 { String::new() } else { error(response, 503).await };
        text.contains(cause).then_some(()).ok_or(text)
    };
    eventually(is_named).await;
    assert_eq!(
        Client::request(node, after(4, "m4")).await.take(1).await,
        ["accepted 4:m4..5:m5 [m5]"]
    );
}

#[tokio::test]
async fn a_source_that_hangs_repeats_or_lies_shows_and_what_is_stored_stays_served() {
    let home = Home::new();
    let mut node = home.serve("--stdin --source-timeout 2s");
    let metric = |name| format!(r#"{name}{{chain="default"}}"#);
    node.feed(fire::INIT.to_owned() + &fire::main(1..=5, 3) + "FIRE BLOCK 6 m6 5 m5 3 6 ");
    unready(&node, "no new block for").await;
    assert!(node.metric(&metric("source_silence_seconds")).await >= 2);

    node.feed(fire::base64("m6") + "\n");
    eventually(async || node.get("/readyz").await.error_for_status().map_err(|e| e.to_string()))
        .await;

    // Repeats are no news, and the same hash with another payload changes nothing.
    node.feed(fire::main(1..=6, 3) + &fire::line(5, "m5", "m4", 3, "forged"));
    unready(&node, "no new block for").await;
    assert_eq!(node.metric(&metric("repeated_blocks_total")).await, 7);

    node.feed(fire::line(9, "x9", "x8", 9, "from nowhere"));
    unready(&node, "which is not stored").await;
    assert_eq!(node.metric(&metric("waiting_blocks")).await, 1);

    node.feed(fire::fork('z', 2..=7, 'm', 0));
    unready(&node, "below finality").await;
    assert_eq!(node.metric(&metric("source_up")).await, 0);
    assert_eq!(node.metric(&metric("finalized_block")).await, 3);
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

/// The forms that must give the same result, and those that must be named as UTF-16.
fn as_saved(text: &str) -> ([String; 3], [Vec<u8>; 3]) {
    let marked = format!("\u{feff}{text}");
    let crlf = text.replace('\n', "\r\n");
    let both = format!("\u{feff}{crlf}");
    let wide = [
        utf16(&both, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ];
    ([marked, crlf, both], wide)
}

#[test]
fn files_as_people_save_them_give_the_same_result_or_name_the_cause() {
    const POOL: &str = "0x88e6A0c2dDD26FEEb64F039a2c41296FcB3f5640";
    let lines =
        fire::INIT.to_owned() + &fire::main(1..=3, 2) + &fire::line(4, "m4", "m3", 2, [7; 9000]);
    let config = format!("# Réglages\nchain = \"eth\"\nchain-id = 5\nwatch = [\"{POOL}\"]\n");
    let load = |lines: &[u8], config: &[u8]| {
        let home = Home::new();
        home.write("in", lines);
        home.write("c.toml", config);
        let output = home.command("backfill --config c.toml in").output().unwrap();
        match output.status.success() {
            true => Ok((home.blocks(""), home.status())),
            false => Err(String::from_utf8(output.stderr).unwrap()),
        }
    };
    let clean = load(lines.as_bytes(), config.as_bytes());
    assert_eq!(clean.as_ref().unwrap().1["chain_id"], 5);
    let lines_as = as_saved(&lines);
    let config_as = as_saved(&config);
    for (lines, config) in lines_as.0.iter().zip(&config_as.0) {
        assert_eq!(load(lines.as_bytes(), config.as_bytes()), clean);
    }
    assert_has(
        load(lines.replace('\n', "\r").as_bytes(), config.as_bytes()).unwrap_err(),
        &["bare CR"],
    );
    for (wide_lines, wide_config) in lines_as.1.iter().zip(&config_as.1) {
        assert_has(load(wide_lines, config.as_bytes()).unwrap_err(), &["UTF-16"]);
        assert_has(load(lines.as_bytes(), wide_config).unwrap_err(), &["UTF-16"]);
    }
}

#[tokio::test]
async fn addresses_in_a_config_file_may_be_in_any_case() {
    const POOL: &str = "0x88e6A0c2dDD26FEEb64F039a2c41296FcB3f5640";
    for written in [POOL.to_owned(), POOL.to_lowercase(), POOL.to_uppercase()] {
        let home = Home::new();
        home.write("in", home.run("simulate --blocks 1"));
        home.write("c.toml", format!("watch = [\"{written}\"]\r\n"));
        home.run("backfill in");
        let node = home.serve("--config c.toml");
        node.wait_for("/views/position/number", 0).await;
        assert_has(node.json("/chain/v1/default/scope?limit=1000").await.to_string(), &[POOL]);
    }
}
