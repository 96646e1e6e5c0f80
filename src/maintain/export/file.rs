//! Writes a file atomically, so that no reader sees it half written.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::Path,
};

use flate2::write::GzEncoder;

use crate::{maintain::MaintainError, text};

const ZSTD_LEVEL: i32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

/// Writes a temporary file, and renames it to `path` once it is complete and durable. A rename
/// would replace a pipe, a device or a symbolic link, so the first two are written to directly and
/// a link is followed.
pub fn write_whole(
    path: &Path,
    compression: Compression,
    write: impl FnOnce(&mut dyn Write) -> Result<(), MaintainError>,
) -> Result<(), MaintainError> {
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        let file = File::options().write(true).open(path).map_err(cannot_write(path))?;
        return compress(&file, path, compression, write);
    }
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    // Firehose's merger ignores files with this extension.
    let unfinished = target.with_added_extension("tmp");
    let file = File::create(&unfinished).map_err(cannot_write(path))?;
    let folder = target.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    let publish = || {
        file.sync_all()?;
        fs::rename(&unfinished, &target)?;
        File::open(folder)?.sync_all()
    };
    let outcome = compress(&file, path, compression, write);
    outcome.and_then(|()| publish().map_err(cannot_write(path))).inspect_err(|_| {
        let _ = fs::remove_file(&unfinished);
    })
}

fn compress(
    file: &File,
    path: &Path,
    compression: Compression,
    write: impl FnOnce(&mut dyn Write) -> Result<(), MaintainError>,
) -> Result<(), MaintainError> {
    let mut out = BufWriter::new(file);
    match compression {
        Compression::None => write(&mut out)?,
        Compression::Gzip => {
            let mut encoder = GzEncoder::new(&mut out, flate2::Compression::default());
            write(&mut encoder)?;
            encoder.finish().map_err(cannot_write(path))?;
        }
        Compression::Zstd => {
            let mut encoder =
                zstd::Encoder::new(&mut out, ZSTD_LEVEL).map_err(cannot_write(path))?;
            encoder.include_checksum(true).map_err(cannot_write(path))?;
            write(&mut encoder)?;
            encoder.finish().map_err(cannot_write(path))?;
        }
    }
    out.flush().map_err(cannot_write(path))
}

pub(super) fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> MaintainError {
    MaintainError::io(format!("write {}", text::printable(path.as_os_str().as_encoded_bytes())))
}
