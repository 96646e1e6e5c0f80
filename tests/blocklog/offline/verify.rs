use std::fs;

use rocksdb::{DB, IteratorMode, Options};

use super::{files, simulated};
use crate::harness::{Home, assert_has};

/// Deletes or replaces values behind blocklog's back. `pick` sees each key of the family.
fn tamper(home: &Home, family: &str, value: Option<&[u8]>, pick: impl Fn(&[u8]) -> bool) {
    let path = home.path("blocklog-data/db");
    let mut options = Options::default();
    options.set_compression_type(rocksdb::DBCompressionType::None);
    let names = DB::list_cf(&options, &path).unwrap();
    let families = names.iter().map(|name| (name, options.clone()));
    let db = DB::open_cf_with_opts(&options, &path, families).unwrap();
    let handle = db.cf_handle(family).unwrap();
    let keys = db.iterator_cf(handle, IteratorMode::Start).map(|entry| entry.unwrap().0);
    for key in keys.filter(|key| pick(key)) {
        value
            .map_or_else(|| db.delete_cf(handle, &key), |value| db.put_cf(handle, &key, value))
            .unwrap();
    }
}

fn number_at(key: &[u8], at: usize) -> u64 {
    u64::from_be_bytes(key[at..][..8].try_into().unwrap())
}

fn faults(home: &Home, flags: &str) -> String {
    let output = home.command(&format!("verify {flags}")).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn every_fault_in_derived_data_is_listed_and_repaired() {
    let home = simulated(100);
    tamper(&home, "rows", None, |key| (3..=5).contains(&number_at(key, 5)));
    tamper(&home, "rows", Some(&[0; 5]), |key| key[4] == 1 && number_at(key, 5) == 99);
    tamper(&home, "indexes", Some(&[0; 4]), |key| key[0] == b's' && number_at(key, 6) == 32);
    tamper(&home, "segments", None, |key| number_at(key, 4) == 48);
    let listed = [
        "rows of blocks 3..5: they are missing",
        "rows of blocks 99..99: they do not match",
        "index of blocks 32..47",
        "manifest of blocks 48..63",
    ];
    let before = files(&home);
    assert_has(faults(&home, ""), &listed);
    assert_eq!(files(&home), before);
    assert_has(home.run("verify --repair"), &listed);
    assert!(!home.run("verify").contains(".."));
}

#[test]
fn a_missing_header_or_journal_entry_is_a_fault_that_repair_does_not_hide() {
    let home = simulated(60);
    tamper(&home, "canonical", None, |key| [20, 59].contains(&number_at(key, 4)));
    tamper(&home, "journal", None, |key| number_at(key, 4) == 7);
    let listed =
        ["parent links of blocks 21..21", "headers of blocks 59..59", "journal entries 0.."];
    assert_has(faults(&home, "--repair"), &listed);
    assert_has(faults(&home, ""), &["manifest of blocks 16..31"]);
}

#[test]
fn flipped_bytes_are_named_by_range_and_a_backfill_restores_the_blocks() {
    let home = simulated(100);
    let blocks = home.blocks("--chain default");
    home.write("large.fire", {
        let mut random = fastrand::Rng::with_seed(1);
        let line = |number: u64| {
            let payload: Vec<_> = std::iter::repeat_with(|| random.u8(..)).take(20_000).collect();
            crate::harness::fire::line(
                number,
                &format!("m{number}"),
                &format!("m{}", number - 1),
                0,
                payload,
            )
        };
        crate::harness::fire::INIT.to_owned() + &(1..=50).map(line).collect::<String>()
    });
    home.run("backfill --chain large --final large.fire");
    home.run("compact --level 1");
    let (largest, size) = files(&home).into_iter().max_by_key(|(_, size)| *size).unwrap();
    let mut bytes = fs::read(&largest).unwrap();
    bytes[size as usize / 2..][..30_000].iter_mut().for_each(|byte| *byte ^= 1);
    fs::write(largest, bytes).unwrap();

    let report = faults(&home, "--repair");
    assert_has(&report, &["chain large: payloads of blocks"]);
    assert_has(home.fail("export --chain large -"), &["damaged"]);
    let remedy = report.split_once("Restore them: blocklog ").unwrap().1.lines().next().unwrap();
    home.run(&remedy.replace("<source>", "large.fire"));
    home.run("compact");
    assert_has(home.run("verify"), &["sound"]);
    assert_eq!(home.blocks("--chain default"), blocks);
}
