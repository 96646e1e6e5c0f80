//! A library to preload into blocklog. It records what has really been synced, so that a test can take
//! the rest away, and it makes the disk fail and the clock jump.
//!
//! `FAULTS_FOLDER` is where it and the test talk:
//!
//! | Name | Written by | Meaning |
//! |---|---|---|
//! | `synced` | this | A line `inode size` for each finished sync of a file |
//! | `listing` | this | A line `inode name` for each file, as of the last sync of `FAULTS_DATABASE` |
//! | `inodes/` | this | A link to each of those, which keeps it and its number |
//! | `skip-sync` | the test | Syncs of the write-ahead log do nothing |
//! | `fail-write`, `fail-sync` | the test | That fails for the write-ahead log |
//! | `clock` | the test | Seconds to add to the time of day |

use std::{
    env,
    ffi::{CString, c_int, c_long, c_void},
    fs::{self, File},
    io::{self, Write},
    os::unix::{
        ffi::OsStringExt,
        fs::{DirEntryExt, MetadataExt},
    },
    path::{Path, PathBuf},
    sync::Mutex,
    thread,
    time::Duration,
};

fn place(name: &str) -> PathBuf {
    PathBuf::from(env::var_os("FAULTS_FOLDER").unwrap_or_default()).join(name)
}

fn path_of(file: c_int) -> PathBuf {
    format!("/proc/self/fd/{file}").into()
}

fn is_asked(fault: &str, file: c_int) -> bool {
    place(fault).exists()
        && fs::read_link(path_of(file)).is_ok_and(|path| path.extension() == Some("log".as_ref()))
}

fn fail() -> c_int {
    // SAFETY: it points to this thread's own `errno`.
    unsafe { *libc::__errno_location() = libc::EIO };
    -1
}

/// Returns whether the file is kept now. One that has just been removed is not.
fn keep(path: &Path, inode: u64) -> bool {
    let link = place(&format!("inodes/{inode}"));
    let [from, to] =
        [path, &link].map(|it| CString::new(it.to_owned().into_os_string().into_vec()));
    if let (Ok(from), Ok(to)) = (from, to) {
        let here = libc::AT_FDCWD;
        // SAFETY: both are valid strings.
        unsafe { libc::linkat(here, from.as_ptr(), here, to.as_ptr(), libc::AT_SYMLINK_FOLLOW) };
    }
    let is_kept = fs::metadata(&link).is_ok_and(|kept| kept.ino() == inode);
    if !is_kept {
        let _ = fs::remove_file(link);
    }
    is_kept
}

/// It notes what there was when the sync began, and only once the sync has ended. The real sync is
/// left out, because the test decides what survives.
fn record(file: c_int) -> io::Result<()> {
    static LISTING: Mutex<()> = Mutex::new(());
    let take_time = || thread::sleep(Duration::from_millis(2));
    let (path, database) = (path_of(file), env::var_os("FAULTS_DATABASE").unwrap_or_default());
    let before = fs::metadata(&path)?;
    if before.is_file() {
        keep(&path, before.ino());
        take_time();
        let mut synced = File::options().append(true).open(place("synced"))?;
        synced.write_all(format!("{} {}\n", before.ino(), before.len()).as_bytes())?;
    } else if before.ino() == fs::metadata(database)?.ino() {
        let _in_order = LISTING.lock();
        let listing = loop {
            let entries: Vec<_> = fs::read_dir(&path)?.collect::<Result<_, _>>()?;
            if entries.iter().all(|entry| keep(&entry.path(), entry.ino())) {
                let line =
                    |it: &fs::DirEntry| format!("{} {}\n", it.ino(), it.file_name().display());
                break entries.iter().map(line).collect::<String>();
            }
        };
        take_time();
        fs::write(place("listing.new"), listing)?;
        fs::rename(place("listing.new"), place("listing"))?;
    }
    Ok(())
}

#[unsafe(no_mangle)]
pub extern "C" fn fsync(file: c_int) -> c_int {
    if is_asked("fail-sync", file) {
        return fail();
    }
    if !is_asked("skip-sync", file) {
        record(file).expect("cannot record a sync");
    }
    0
}

#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(file: c_int) -> c_int {
    fsync(file)
}

/// A write that fails gets half way first.
///
/// # Safety
///
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(file: c_int, bytes: *const c_void, len: usize) -> isize {
    let fails = is_asked("fail-write", file);
    let len = if fails { len / 2 } else { len };
    // SAFETY: the caller vouches for the bytes.
    let written = unsafe { libc::syscall(libc::SYS_write, c_long::from(file), bytes, len) };
    if fails { fail() as isize } else { written as isize }
}

/// # Safety
///
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    // SAFETY: the caller vouches for the pointer.
    let outcome = unsafe { libc::syscall(libc::SYS_clock_gettime, c_long::from(clock), time) };
    if outcome == 0 && clock == libc::CLOCK_REALTIME {
        let jump = fs::read_to_string(place("clock")).ok().and_then(|text| text.parse().ok());
        // SAFETY: the same.
        unsafe { (*time).tv_sec += jump.unwrap_or(0) };
    }
    outcome as c_int
}
