//! One executable for all targets, so that RocksDB is linked once. `BLOCKLOG_FUZZ_TARGET` names one.

#![no_main]

use std::{env, fs, path::Path, sync::LazyLock};

use blocklog::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("BLOCKLOG_FUZZ_TARGET").expect("run this through tools/fuzz");
    TARGETS.iter().find(|target| target.name == name).expect("there is no such target")
});

fn write_seeds() {
    let Some(corpus) = env::var_os("BLOCKLOG_FUZZ_CORPUS") else { return };
    for (index, seed) in (TARGET.seeds)().into_iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed)
            .expect("a writable corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |data: &[u8]| (TARGET.run)(data));
