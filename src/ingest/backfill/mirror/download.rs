//! Downloads one file of a mirror, going on from whatever an earlier attempt has left.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, BufRead, Write},
    path::Path,
};

use aws_lc_rs::digest::{Context, SHA256};
use reqwest::{
    StatusCode,
    header::{CONTENT_RANGE, RANGE},
};
use tokio::task::block_in_place;

use super::{
    Mirror,
    listing::{Listed, Sha256},
};
use crate::{
    ingest::{IngestError, input, remote::Backoff},
    store::Store,
};

const MAX_BYTES: u64 = 16 << 30;
/// Free space is checked again after this many bytes.
const CHECK_BYTES: u64 = 64 << 20;

impl Mirror {
    /// Leaves the whole file at `path`, with its checksum checked if the mirror gives one.
    pub(super) async fn download(
        &self,
        listed: &Listed,
        path: &Path,
        store: &Store,
    ) -> Result<(), IngestError> {
        let cannot_write = || IngestError::io(format!("write {}", path.display()));
        // The part that was there may have come from another version of the file, so a wrong
        // checksum is final only for a download from the start.
        for _ in 0..2 {
            let mut file =
                OpenOptions::new().create(true).append(true).open(path).map_err(cannot_write())?;
            let mut backoff = Backoff::default();
            loop {
                let before = len(&file)?;
                let Err(error) = self.resume(listed, &mut file, store).await else { break };
                if len(&file)? > before {
                    backoff = Backoff::default();
                }
                backoff.wait_or_give_up(error).await?;
            }
            let checksum =
                || block_in_place(|| sha256(path)).map_err(IngestError::io("read a download"));
            if listed.checksums.is_empty() || listed.checksums.contains(&checksum()?) {
                return Ok(());
            }
            fs::remove_file(path).map_err(cannot_write())?;
        }
        let cause = "its SHA-256 is not the one in the mirror's checksums.txt, in two downloads. Nothing \
                     of this file was stored. Try another mirror";
        Err(IngestError::Unfinished(self.origin_of(listed), cause.to_owned()))
    }

    /// Appends the rest of a file to what has come so far.
    async fn resume(
        &self,
        listed: &Listed,
        file: &mut File,
        store: &Store,
    ) -> Result<(), IngestError> {
        let cannot_write = || IngestError::io("write a download");
        let remote = |cause: String| IngestError::Remote(self.origin_of(listed), cause);
        let mut size = len(file)?;
        let mut request = self.http.get(self.url_of(&listed.file_name));
        if size > 0 {
            request = request.header(RANGE, format!("bytes={size}-"));
        }
        let mut response = request.send().await.map_err(|error| remote(self.describe(error)))?;
        let range = response
            .headers()
            .get(CONTENT_RANGE)
            .and_then(|it| it.to_str().ok())
            .unwrap_or_default();
        match response.status() {
            StatusCode::PARTIAL_CONTENT if range.starts_with(&format!("bytes {size}-")) => {}
            StatusCode::RANGE_NOT_SATISFIABLE if range == format!("bytes */{size}") => {
                return Ok(());
            }
            StatusCode::OK => size = file.set_len(0).map(|()| 0).map_err(cannot_write())?,
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE => {
                file.set_len(0).map_err(cannot_write())?;
                return Err(remote("it does not go on where the download stopped".to_owned()));
            }
            status @ (StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND | StatusCode::GONE) => {
                return Err(IngestError::Unfinished(
                    self.origin_of(listed),
                    format!("the answer is {status}"),
                ));
            }
            status => return Err(remote(format!("the answer is {status}"))),
        }
        let mut checked = 0;
        while let Some(chunk) =
            response.chunk().await.map_err(|error| remote(self.describe(error)))?
        {
            size += chunk.len() as u64;
            if size > MAX_BYTES {
                let cause = format!("it is over {MAX_BYTES} bytes");
                return Err(IngestError::Unfinished(self.origin_of(listed), cause));
            }
            if size > checked {
                store.check_room(0)?;
                checked = size + CHECK_BYTES;
            }
            file.write_all(&chunk).map_err(cannot_write())?;
        }
        Ok(())
    }
}

fn len(file: &File) -> Result<u64, IngestError> {
    Ok(file.metadata().map_err(IngestError::io("read a download"))?.len())
}

fn sha256(path: &Path) -> io::Result<Sha256> {
    let mut input = input::buffered(File::open(path)?);
    let mut context = Context::new(&SHA256);
    while let chunk @ [_, ..] = input.fill_buf()? {
        context.update(chunk);
        let len = chunk.len();
        input.consume(len);
    }
    context.finish().as_ref().try_into().map_err(io::Error::other)
}
