use std::fs;

use super::simulated;
use crate::{
    harness::{Home, assert_has, eventually},
    streams::Stream,
};

#[tokio::test]
async fn a_backup_of_a_busy_node_holds_all_that_was_acknowledged_and_nothing_later() {
    let home = Home::new();
    let folder = "a-folder-whose-path-is-too-long-for-a-socket/".repeat(4);
    let node = home.serve(&format!("--demo --data-dir {folder}"));
    let stream = Stream::create(&node, "notes", Stream::TEXT).await;
    stream.append("before").await;
    assert_has(home.run(&format!("backup --data-dir {folder} copy")), &["Backed up"]);
    stream.append(" and after").await;
    assert_has(home.fail(&format!("backup --data-dir {folder} copy")), &["holds a store already"]);
    eventually(async || {
        let names =
            fs::read_dir(home.path(&folder)).unwrap().map(|entry| entry.unwrap().file_name());
        Some(()).filter(|()| names.count() == 3).ok_or("the checkpoint is still there".to_owned())
    })
    .await;
    node.kill();
    fs::remove_dir_all(home.path(&folder)).unwrap();

    home.run("verify --data-dir copy");
    let restored = home.serve("--data-dir copy");
    assert_eq!(Stream::at(&restored, "notes", Stream::TEXT).text().await, "before");
}

#[test]
fn a_backup_of_a_stopped_node_is_unharmed_by_what_follows() {
    let home = simulated(40);
    let blocks = home.blocks("");
    home.run("backup copy");
    home.run("compact --keep-blocks 1");
    assert_eq!(home.blocks("--data-dir copy"), blocks);
}
