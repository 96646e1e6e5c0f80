//! The workload for a long time, with retention and no faults.

use std::time::Duration;

use super::{
    Seed, report, setting,
    workload::{BASE, Workload},
};
use crate::{
    harness::{Home, assert_has, evm},
    views::replay,
};

const SAMPLES: usize = 360;
/// The highest figure of the last third, in hundredths of the middle third's.
const FLAT: u64 = 115;

#[tokio::test]
#[ignore = "takes 30 minutes: run tools/torture"]
async fn memory_descriptors_and_disk_stay_flat() {
    let seed = Seed(setting("SEED", 1));
    let home = Home::new();
    let workload = Workload::new(seed.0);
    home.write("history", evm::INIT.to_owned() + &workload.chain.lines());
    home.run(&format!("backfill --segment-size 100 --final --range {BASE}..{BASE} history"));
    let retention = "--keep-blocks 3000 --stream-keep-bytes 32MiB --keep-events 30000";
    let mut node =
        home.serve(&format!("--stdin --memory-budget 256MiB {retention} {}", replay::flags()));
    let input = node.child.stdin.take().unwrap();
    let mut samples = Vec::new();

    let disk = || {
        let files = std::fs::read_dir(home.path("blocklog-data/db")).unwrap();
        files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum::<u64>() >> 20
    };
    let sample = async {
        let mut ticks = tokio::time::interval(
            Duration::from_secs(setting("SOAK_SECONDS", 1800)) / SAMPLES as u32,
        );
        for _ in 0..=SAMPLES {
            ticks.tick().await;
            samples.push([node.memory("VmRSS"), node.descriptors(), disk()]);
        }
        workload.converge(&node).await;
    };
    workload.live(&node, input, sample).await;
    node.kill();
    assert_has(home.run("verify"), &["sound"]);

    report(format!(
        "soak: {} writes, {} blocks",
        workload.streams.acknowledged(),
        workload.chain.head()
    ));
    let is_flat =
        [(0, "MiB of memory"), (1, "descriptors"), (2, "MiB of disk")].map(|(index, name)| {
            let highest =
                |third: &[[u64; 3]]| third.iter().map(|sample| sample[index]).max().unwrap();
            let thirds: Vec<_> = samples[1..].chunks(SAMPLES / 3).map(highest).collect();
            report(format!("soak: at most {thirds:?} {name} in each third"));
            thirds[2] * 100 <= thirds[1] * FLAT
        });
    assert_eq!(is_flat, [true; 3]);
}
