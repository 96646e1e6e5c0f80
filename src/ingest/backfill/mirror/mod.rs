//! Loads the era files that an HTTP mirror lists. A few are downloaded ahead of the one that is
//! being stored, and each is deleted once it is.

mod download;
mod listing;

use std::{collections::VecDeque, fs, ops::Range, path::Path, sync::Arc};

use reqwest::{StatusCode, redirect::Policy};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use self::listing::Listed;
use super::{
    files::load_era,
    in_range::{InRange, leave_out},
};
use crate::{
    chain::Chain,
    http_client,
    ingest::{
        Endpoint, IngestError, Origin, RemoteOptions,
        era::{EraError, EraFile, Name},
        remote::{Backoff, with_causes},
    },
    progress::{Progress, Unit},
    ranges::{half_open, overlap},
    store::StoreError,
};

/// The most files that are on disk at once, including the one that is being stored.
const FILES_AT_ONCE: usize = 4;
const MAX_LISTING_BYTES: usize = 32 << 20;
const MAX_REDIRECTS: usize = 5;
/// How often a page is asked for again while the mirror is busy.
const RETRIES: u32 = 3;
const CHECKSUMS: &str = "checksums.txt";
/// The folder for downloads, within the data folder.
const DOWNLOADS: &str = "downloads";

pub struct Mirror {
    http: reqwest::Client,
    endpoint: Endpoint,
    /// A URL in the folder that holds the files.
    base: Url,
    files: Vec<Listed>,
}

impl Mirror {
    /// Whether a URL names one era file, and not a listing.
    pub fn is_file(endpoint: &Endpoint) -> bool {
        Name::parse(last_segment(endpoint.url())).is_some()
    }

    /// Reads the listing and the checksums. Fails with [`IngestError::Remote`] if the URL lists no
    /// era files.
    pub async fn open(endpoint: &Endpoint, options: &RemoteOptions) -> Result<Self, IngestError> {
        let client = |https| {
            let builder = http_client::builder(https).redirect(Policy::limited(MAX_REDIRECTS));
            builder.connect_timeout(options.timeout).read_timeout(options.timeout).build()
        };
        // A plain URL may be redirected to a secure one, but must work without certificates too.
        let http = client(true).or_else(|_| client(endpoint.is_tls()));
        let http = http.map_err(|error| endpoint.failure(with_causes(&error)))?;
        let mut mirror = Self {
            http,
            endpoint: endpoint.clone(),
            base: endpoint.url().clone(),
            files: Vec::new(),
        };
        let listing = match Self::is_file(endpoint) {
            true => last_segment(&mirror.base).to_owned(),
            false => {
                let found = mirror.text(mirror.base.clone()).await?;
                let (url, text) = found.ok_or_else(|| endpoint.failure("there is no such page"))?;
                mirror.base = folder_of(url);
                // A response's URL has lost its credentials.
                let given = endpoint.url();
                if mirror.base.origin() == given.origin() {
                    let _ = mirror.base.set_username(given.username());
                    let _ = mirror.base.set_password(given.password());
                }
                text
            }
        };
        let unusable = |cause| IngestError::Unfinished(endpoint.origin(), cause);
        mirror.files = listing::parse(&listing).map_err(unusable)?;
        if mirror.files.is_empty() {
            return Err(endpoint.failure("it lists no era1 or EraE files"));
        }
        let mut backoff = Backoff::default();
        let checksums = loop {
            match mirror.text(mirror.url_of(CHECKSUMS)).await {
                Ok(found) => break found.map(|(_, text)| text).unwrap_or_default(),
                Err(error) => backoff.wait_or_give_up(error).await?,
            }
        };
        listing::add_checksums(&mut mirror.files, &checksums);
        mirror.files = listing::best_of_each_epoch(std::mem::take(&mut mirror.files));
        Ok(mirror)
    }

    /// Gets a text and the URL that it came from, or `None` if the mirror does not have it.
    async fn text(&self, url: Url) -> Result<Option<(Url, String)>, IngestError> {
        let failed = |error| IngestError::Remote(self.endpoint.origin(), self.describe(error));
        let mut backoff = Backoff::default();
        let mut response = loop {
            let response = self.http.get(url.clone()).send().await.map_err(failed)?;
            let is_busy = response.status().is_server_error()
                || response.status() == StatusCode::TOO_MANY_REQUESTS;
            if !is_busy || backoff.failures >= RETRIES {
                break response;
            }
            tokio::time::sleep(backoff.next()).await;
        };
        match response.status() {
            // A bucket that may not be listed answers 403 for an object that it lacks.
            StatusCode::NOT_FOUND | StatusCode::FORBIDDEN => return Ok(None),
            status if !status.is_success() => {
                return Err(self.endpoint.failure(format_args!("the answer is {status}")));
            }
            _ => {}
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_LISTING_BYTES {
                return Err(self
                    .endpoint
                    .failure(format_args!("the page is over {MAX_LISTING_BYTES} bytes")));
            }
        }
        Ok(Some((response.url().clone(), String::from_utf8_lossy(&body).into_owned())))
    }

    fn url_of(&self, file_name: &str) -> Url {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop().push(file_name);
        }
        url
    }

    fn origin_of(&self, listed: &Listed) -> Origin {
        Origin::named(format!("{}/…/{}", self.endpoint, listed.file_name))
    }

    fn describe(&self, error: reqwest::Error) -> String {
        self.endpoint.scrub(with_causes(&error.without_url()), [])
    }

    /// Returns the files to load. One whose blocks are all stored is left out, except the last,
    /// which shows that the mirror has the same chain.
    fn due(&self, chain: &Chain, sink: &mut InRange) -> Result<VecDeque<Listed>, IngestError> {
        let range = half_open(&sink.range);
        let part = |file: &Listed| overlap(&file.name.numbers(), &range);
        let wanted: Vec<_> = self.files.iter().filter(|file| !part(file).is_empty()).collect();
        if wanted.is_empty() {
            let ends = self
                .files
                .iter()
                .map(|file| file.name.numbers())
                .flat_map(|it| [it.start, it.end - 1]);
            ends.for_each(|number| leave_out(&mut sink.outside, number));
        }
        let mut due = VecDeque::new();
        for (place, file) in wanted.iter().enumerate() {
            let numbers = part(file);
            let has_failing =
                sink.failing.from(numbers.start).is_some_and(|it| it.start < numbers.end);
            if place + 1 < wanted.len() && !has_failing && is_stored(chain, numbers)? {
                continue;
            }
            if !file.name.has_receipts {
                return Err(IngestError::Era(self.origin_of(file), EraError::NoReceipts));
            }
            due.push_back((*file).clone());
        }
        if due.iter().any(|file| file.checksums.is_empty()) {
            let mirror = &self.endpoint;
            tracing::warn!(
                "{mirror} gives no checksum for some files, so only their own hashes are checked"
            );
        }
        Ok(due)
    }

    pub async fn load(
        self,
        chain: &Arc<Chain>,
        progress: &Progress,
        sink: &mut InRange<'_>,
    ) -> Result<(), IngestError> {
        let mut due = self.due(chain, sink)?;
        let range = half_open(&sink.range);
        let blocks = |file: &Listed| overlap(&file.name.numbers(), &range).count() as u64;
        progress.begin(Some(due.iter().map(blocks).sum()), Unit::Blocks);
        let folder = chain.store.path().join(DOWNLOADS).join(chain.name());
        prepare(&folder, &due).map_err(IngestError::io(format!("use {}", folder.display())))?;

        let mirror = Arc::new(self);
        let mut downloads = VecDeque::new();
        loop {
            while downloads.len() < FILES_AT_ONCE
                && let Some(listed) = due.pop_front()
            {
                let mirror = mirror.clone();
                let store = chain.store.clone();
                let path = folder.join(&listed.file_name);
                downloads.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
                    mirror.download(&listed, &path, &store).await.map(|()| (listed, path))
                })));
            }
            let Some(download) = downloads.pop_front() else { break };
            let (listed, path) = download.await.unwrap_or(Err(IngestError::Panicked))?;
            let file = fs::File::open(&path).map_err(IngestError::io("read a download"))?;
            let opened = EraFile::open(file, Some(listed.name.clone()), mirror.origin_of(&listed));
            let loaded = opened
                .and_then(|file| load_era(&file, chain, sink))
                .and_then(|()| sink.feed.flush());
            // A file that is at fault must be downloaded again, and any other can be used again.
            if matches!(loaded, Ok(()) | Err(IngestError::Era(..))) {
                fs::remove_file(&path).map_err(IngestError::io("delete a download"))?;
            }
            loaded?;
            progress.advance(blocks(&listed));
        }
        // Another chain may be using the outer folder.
        folder.ancestors().take(2).for_each(|folder| drop(fs::remove_dir(folder)));
        let end = mirror.files.last().map_or(0, |file| file.name.numbers().end);
        if range.end < u64::MAX && range.start < end && end < range.end {
            let cause = format!(
                "--range ends at {}, and the mirror's last epoch at {}",
                range.end - 1,
                end - 1
            );
            return Err(IngestError::Unfinished(mirror.endpoint.origin(), cause));
        }
        Ok(())
    }
}

/// Whether an earlier backfill has stored these blocks. Only their ends are looked at, because
/// reading all of history again would take hours.
fn is_stored(chain: &Chain, numbers: Range<u64>) -> Result<bool, StoreError> {
    let snapshot = chain.snapshot()?;
    if snapshot.meta.final_ranges().any(|it| it.start <= numbers.start && numbers.end <= it.end) {
        return Ok(true);
    }
    // A file is stored from its start to its end, and waits if it does not join the chain.
    let waits = |number| {
        snapshot.side_blocks(number..number + 1).any(|it| it.is_ok_and(|it| !it.is_linked()))
    };
    Ok(waits(numbers.start) && waits(numbers.end - 1))
}

/// Makes the folder for downloads, and deletes what an earlier backfill left there unless it is
/// about to be needed.
fn prepare(folder: &Path, due: &VecDeque<Listed>) -> std::io::Result<()> {
    fs::create_dir_all(folder)?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let is_ours = entry.file_name().to_str().and_then(Name::parse).is_some();
        if is_ours && !due.iter().any(|it| entry.file_name() == *it.file_name) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

fn last_segment(url: &Url) -> &str {
    url.path().rsplit('/').next().unwrap_or_default()
}

/// Returns a URL in the folder that a listing is of. One that ends with a file's name, such as
/// `index.html`, is in that folder already.
fn folder_of(mut url: Url) -> Url {
    let is_page = [".html", ".htm", ".txt", ".json", ".xml"]
        .iter()
        .any(|it| last_segment(&url).ends_with(it));
    if !is_page && let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().push("");
    }
    url
}
