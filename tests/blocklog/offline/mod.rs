//! The commands that work on a data folder.

mod backup;
mod compact;
pub mod format;
mod online;
mod rewind;
mod verify;

use std::{fs, path::PathBuf};

use crate::harness::{Home, assert_has};

/// A store of a simulated chain, with forks, in segments of 16.
fn simulated(blocks: u64) -> Home {
    let home = Home::new();
    home.write("in.fire", home.run(&format!("simulate --blocks {blocks}")));
    home.run("backfill --segment-size 16 in.fire");
    home
}

/// The store's files with their sizes, in order.
pub fn files(home: &Home) -> Vec<(PathBuf, u64)> {
    let entries = fs::read_dir(home.path("blocklog-data/db")).unwrap().map(Result::unwrap);
    // A running node may delete a file after it is listed.
    let sized = entries.filter_map(|file| Some((file.path(), file.metadata().ok()?.len())));
    let mut files = Vec::from_iter(sized);
    files.sort();
    files
}

pub fn size(home: &Home) -> u64 {
    files(home).iter().map(|(_, size)| size).sum()
}

#[tokio::test]
async fn a_repair_or_a_rewind_refuses_a_folder_that_a_node_holds_and_each_one_that_is_not_there() {
    let home = simulated(3);
    let node = home.serve("");
    for command in ["verify --repair", "rewind --to 1"] {
        assert_has(home.fail(command), &["in use by the blocklog node at", &node.url]);
    }
    for command in ["compact", "compact --dry-run", "verify", "rewind --to 1", "export out"] {
        assert_has(
            home.fail(&format!("{command} --data-dir absent")),
            &["no blocklog store in absent"],
        );
    }
    assert!(!home.path("absent").exists() && !home.path("out").exists());
}
