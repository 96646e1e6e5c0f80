//! The real executable under faults. `docs/guarantees.md` says what each test shows.
//!
//! The seeded ones are short here. `tools/torture` runs them for long.

mod bucket;
mod clients;
mod crashes;
mod damage;
mod disk;
mod limits;
mod shim;
mod soak;
mod sources;
mod takeover;
mod workload;

use std::io::Write;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(format!("BLOCKLOG_TORTURE_{name}")).map_or(default, |text| text.parse().unwrap())
}

/// Written directly, because the test runner hides what a passing test prints.
fn report(line: String) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Names the seed if the test fails while this lives.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("To make the same choices again: BLOCKLOG_TORTURE_SEED={}", self.0);
        }
    }
}
