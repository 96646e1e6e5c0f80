//! Finds what some tests need from outside the repository. Without it they skip, except in CI.

use std::{
    env,
    io::Write,
    path::{Path, PathBuf},
};

pub const ETHEREUM: &str = "ethereum/17686110-17686132.fire.zst";

/// A file of real chain data.
pub fn real(name: &str) -> Option<PathBuf> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data");
    let folder = env::var_os("BLOCKLOG_TEST_DATA").map_or_else(beside, PathBuf::from);
    required(Some(folder.join(name)), "real chain data: set BLOCKLOG_TEST_DATA")
}

/// A file among the third-party clients that `tools/test` installs.
pub fn client(name: &str) -> Option<PathBuf> {
    let folder = env::var_os("BLOCKLOG_TEST_CLIENTS").map(PathBuf::from);
    required(folder.map(|folder| folder.join(name)), "the real clients: run tools/test")
}

pub fn required(path: Option<PathBuf>, what: &str) -> Option<PathBuf> {
    let path = path.filter(|path| path.exists());
    if path.is_none() {
        assert!(env::var_os("CI").is_none(), "CI must have {what}");
        // Written directly, because the test runner hides what a passing test prints.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(std::io::stderr(), "SKIPPED {test}, which needs {what}");
    }
    path
}

/// The hash and the payload of each block in a compressed file of 3.0 lines.
pub fn blocks(path: &Path) -> Vec<(String, Vec<u8>)> {
    let text = zstd::decode_all(std::fs::File::open(path).unwrap()).unwrap();
    let block = |line: &[u8]| {
        let fields: Vec<_> = line.splitn(9, |byte| *byte == b' ').collect();
        let hash = String::from_utf8(fields[3].to_vec()).unwrap();
        (hash, base64_simd::STANDARD.decode_to_vec(fields[8]).unwrap())
    };
    let mut start = 0;
    let lines = memchr::memchr_iter(b'\n', &text)
        .map(|end| &text[std::mem::replace(&mut start, end + 1)..end]);
    lines.filter(|line| line.starts_with(b"FIRE BLOCK")).map(block).collect()
}
