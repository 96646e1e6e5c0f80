use std::process::{Command, Stdio};

use serde_json::json;

use super::{Driver, javascript, python};
use crate::harness::{Home, Node, data, fire};

const FIRST: u64 = 17_686_110;
const LAST: u64 = 17_686_132;

#[tokio::test]
async fn apibaras_clients_read_mainnet_after_a_crash_and_follow_a_reorg() {
    let Some(file) = data::real(data::ETHEREUM) else { return };
    let clients = (
        python("dna.py"),
        python("dna.py"),
        javascript("node/dna.mjs"),
        javascript("node/dna.mjs"),
    );
    let (Some(mut two_way), Some(mut one_way), Some(mut js), Some(mut late)) = clients else {
        return;
    };
    let blocks = data::blocks(&file);
    assert_eq!(blocks.iter().map(|(_, payload)| payload.len()).sum::<usize>(), 29_967_386);
    let hash = |number: u64| &blocks[(number - FIRST) as usize].0;

    let home = Home::new();
    let mut zstd =
        Command::new("zstd").arg("-dc").arg(&file).stdout(Stdio::piped()).spawn().unwrap();
    let node = Node::start(home.command("serve --stdin").stdin(zstd.stdout.take().unwrap()));
    node.wait_for("/head/number", LAST).await;
    node.kill();
    zstd.wait().unwrap();

    let mut node = home.serve("--stdin");
    let address = node.grpc[0].clone();
    let drivers =
        [two_way.arg(&address), one_way.args([&address, "--immutable"]), js.arg(&address)]
            .map(Driver::start);
    for driver in &drivers {
        for (number, (hash, payload)) in (FIRST..).zip(&blocks) {
            let message = driver.next();
            assert_eq!(message["end"], json!([number, hash]));
            assert!(
                message["payloads"] == json!([fire::base64(payload)]),
                "block {number} differs"
            );
        }
    }

    // A longer branch replaces the last two blocks.
    let mut fork = "FIRE INIT 3.0 sf.ethereum.type.v2.Block\n".to_owned();
    let mut expected = vec![json!({"invalidate": [LAST - 2, hash(LAST - 2)]})];
    let mut parent = hash(LAST - 2).clone();
    for number in LAST - 1..=LAST + 1 {
        let hash = format!("{number:064x}");
        fork += &fire::line(number, &hash, &parent, 0, &hash);
        expected.push(json!({"end": [number, hash], "payloads": [fire::base64(&hash)]}));
        parent = hash;
    }
    node.feed(fork);
    node.wait_for("/head/number", LAST + 1).await;
    let on_the_orphan = Driver::start(late.args([&address, &LAST.to_string(), hash(LAST)]));
    for driver in drivers.iter().chain([&on_the_orphan]) {
        assert_eq!(expected.iter().map(|_| driver.next()).collect::<Vec<_>>(), expected);
    }
}
