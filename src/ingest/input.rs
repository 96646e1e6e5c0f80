//! Opens a stream of bytes that may be zstd, gzip or plain. Its first bytes decide, not its name.

use std::io::{self, BufRead, BufReader, Cursor, Read};

/// Large enough to make reads cheap, and small enough to stay in the core's cache for decoding.
const BUFFER: usize = 128 << 10;
/// The largest window that `zstd --long` writes: 2 GiB.
const MAX_WINDOW_LOG: u32 = 31;

pub fn buffered<R: Read>(raw: R) -> BufReader<R> {
    BufReader::with_capacity(BUFFER, raw)
}

pub fn decompressed<'a>(mut raw: impl Read + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut magic = Vec::new();
    raw.by_ref().take(4).read_to_end(&mut magic)?;
    let whole = buffered(Cursor::new(magic.clone()).chain(raw));
    Ok(match magic[..] {
        // A zstd frame, or the skippable frame with which pzstd starts.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            let mut decoder = zstd::Decoder::with_buffer(whole)?;
            decoder.window_log_max(MAX_WINDOW_LOG)?;
            Box::new(buffered(decoder))
        }
        [0x1f, 0x8b, ..] => Box::new(buffered(flate2::bufread::MultiGzDecoder::new(whole))),
        _ => Box::new(whole),
    })
}

/// Lets the writer of a pipe get further ahead than the default 64 KiB, where the system allows.
pub fn widen_pipe(pipe: impl std::os::fd::AsFd) {
    #[cfg(target_os = "linux")]
    let _ = rustix::pipe::fcntl_setpipe_size(&pipe, 1 << 20);
    drop(pipe);
}
