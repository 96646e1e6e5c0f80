//! The test's side of `tests/clients/rust/examples/faults.rs`: cutting the power.

use std::{
    collections::HashMap,
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::PathBuf,
    process::Command,
};

use fastrand::Rng;

use crate::harness::{Home, data};

const SECTOR: u64 = 512;

pub struct Shim {
    library: PathBuf,
    folder: PathBuf,
    database: PathBuf,
}

impl Shim {
    /// The store must exist. All that it holds now counts as synced.
    pub fn new(home: &Home) -> Option<Self> {
        let library = data::client("rust/debug/examples/libfaults.so")?;
        let shim =
            Self { library, folder: home.path("faults"), database: home.path("blocklog-data/db") };
        shim.settle();
        Some(shim)
    }

    pub fn preload<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", &self.library).env("FAULTS_FOLDER", &self.folder);
        command.env("FAULTS_DATABASE", &self.database)
    }

    pub fn set(&self, name: &str, value: impl ToString) {
        fs::write(self.folder.join(name), value.to_string()).unwrap();
    }

    pub fn clear(&self, name: &str) {
        fs::remove_file(self.folder.join(name)).unwrap();
    }

    fn files(&self) -> Vec<(PathBuf, fs::Metadata)> {
        let entries = fs::read_dir(&self.database).unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.path(), entry.metadata().unwrap())).collect()
    }

    fn settle(&self) {
        let inodes = self.folder.join("inodes");
        let mut synced = String::new();
        let mut listing = String::new();
        let _ = fs::remove_dir_all(&inodes);
        fs::create_dir_all(&inodes).unwrap();
        for (path, file) in self.files() {
            fs::hard_link(&path, inodes.join(file.ino().to_string())).unwrap();
            synced += &format!("{} {}\n", file.ino(), file.len());
            listing += &format!("{} {}\n", file.ino(), path.file_name().unwrap().display());
        }
        self.set("synced", synced);
        self.set("listing", listing);
    }

    fn pairs(&self, name: &str) -> Vec<(u64, String)> {
        let text = fs::read_to_string(self.folder.join(name)).unwrap();
        let pairs = text.lines().map(|line| line.split_once(' ').unwrap());
        pairs.map(|(inode, rest)| (inode.parse().unwrap(), rest.to_owned())).collect()
    }

    /// Leaves what a disk might hold if the power had gone when the last process died. Returns how many
    /// files lost something.
    pub fn cut(&self, random: &mut Rng) -> u64 {
        if random.bool() {
            self.files().iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
            for (inode, name) in self.pairs("listing") {
                let kept = self.folder.join(format!("inodes/{inode}"));
                fs::hard_link(kept, self.database.join(name)).unwrap();
            }
        }
        let synced = HashMap::<_, _>::from_iter(self.pairs("synced"));
        let mut harmed = 0;
        for (path, found) in self.files() {
            let safe = synced.get(&found.ino()).map_or(0, |size| size.parse().unwrap());
            let file = File::options().write(true).open(path).unwrap();
            let len = found.len();
            if len <= safe {
                continue;
            }
            let at = random.u64(safe..len);
            match random.u8(..5) {
                0 => continue,
                1 | 2 => file.set_len(safe).unwrap(),
                3 => file.set_len(at).unwrap(),
                // The length and later sectors reached the disk, and one did not.
                _ => {
                    let start = safe.max(at / SECTOR * SECTOR);
                    let end = len.min((at + 1).next_multiple_of(SECTOR));
                    file.write_all_at(&vec![0; (end - start) as usize], start).unwrap();
                }
            }
            harmed += 1;
        }
        self.settle();
        harmed
    }
}
