use std::process::Command;

use crate::{
    dna::{Client, pb},
    harness::{Home, data, fire, succeed},
};

#[tokio::test]
async fn the_real_tracers_blocks_and_flash_blocks_are_ingested() {
    let Some(emitter) = data::client("rust/debug/examples/tracer") else { return };
    let output = succeed(&mut Command::new(emitter));
    let lines: Vec<_> = output.split_inclusive('\n').collect();
    let field = |line: &str, index| line.trim_end().split(' ').nth(index).unwrap().to_owned();
    assert!(lines[0].starts_with("FIRE INIT 3.1 "), "{}", lines[0]);

    let home = Home::new();
    let mut node = home.serve("--stdin");
    let finality = Some(pb::DataFinality::DataStatusPending.into());
    let mut client =
        Client::request(&node, pb::StreamDataRequest { finality, ..Default::default() }).await;
    node.feed(lines[0]);

    // Each line's number and partial_idx, and what a client gets for it.
    let accepted = Some(pb::DataFinality::DataStatusAccepted);
    let pending = Some(pb::DataFinality::DataStatusPending);
    let script = [
        ("100 0", accepted),
        ("101 1", pending),
        ("101 3", pending),
        ("101 1004", accepted),
        ("102 1", pending),
        ("101 0", None),
        ("102 2", pending),
        ("102 0", accepted),
        ("103 0", accepted),
    ];
    assert_eq!(lines.len(), script.len() + 1);
    for (line, (printed, finality)) in lines[1..].iter().zip(script) {
        assert_eq!(format!("{} {}", field(line, 2), field(line, 3)), printed);
        node.feed(line);
        if let Some(finality) = finality {
            let data = client.data().await;
            assert_eq!(
                (data.finality(), fire::base64(&data.data[0])),
                (finality, field(line, 9)),
                "{printed}"
            );
        }
    }

    node.close_input();
    let chain = node.wait_for("/source/state", "ended").await;
    assert_eq!(chain["payload_type"], "sf.ethereum.type.v2.Block");
    assert_eq!(chain["head"]["hash"], field(lines[9], 4));
    assert_eq!((&chain["finalized"]["number"], &chain["reorgs"]), (&101.into(), &0.into()));
}
