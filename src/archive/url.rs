//! Parses an archive's URL and builds the client for it. Credentials come only from the
//! environment, so the URL is safe to store and to print.

use std::{fmt, path::PathBuf, str::FromStr, sync::Arc, time::Duration};

use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::{AzureConfigKey, MicrosoftAzureBuilder},
    gcp::{GoogleCloudStorageBuilder, GoogleConfigKey},
    local::LocalFileSystem,
    multipart::MultipartStore,
    path::Path,
    prefix::PrefixStore,
};
use url::Url;

use super::conflicts::RetryConflicts;

/// The retries that the client library makes itself, with at most 1.3 s of pauses in all. A waiting
/// reader is better served by an error than by more retries.
const RETRY: RetryConfig = RetryConfig {
    max_retries: 5,
    retry_timeout: Duration::from_secs(5),
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_millis(500),
        base: 2.0,
    },
};
/// This effectively disables the library's timeout. Each request has its own limit that grows with
/// its size, and the library's default of 30 s would cut that short.
const LIBRARY_TIMEOUT: &str = "1day";
const STREAMS_TIMEOUT: &str = "60s";

#[derive(Clone)]
pub(super) struct Client {
    pub objects: Arc<dyn ObjectStore>,
    /// The interface for uploading numbered parts, which a `file:` archive lacks.
    pub multipart: Option<Arc<dyn MultipartStore>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ArchiveUrl(Url);

impl FromStr for ArchiveUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, \
                                az://CONTAINER/PREFIX or file:///ABSOLUTE/FOLDER";
        let url = Url::parse(text.trim()).map_err(|_| EXPECTED)?;
        let has_more = url.password().or(url.query()).or(url.fragment()).is_some();
        if has_more || !url.username().is_empty() || url.port().is_some() {
            return Err("credentials and endpoints go in variables, such as AWS_ACCESS_KEY_ID \
                        and AWS_ENDPOINT_URL, and not in the URL");
        }
        let is_valid = match url.scheme() {
            "file" => text.contains(":/") && url.to_file_path().is_ok(),
            "s3" | "gs" | "az" => url.has_host() && Path::from_url_path(url.path()).is_ok(),
            _ => false,
        };
        if is_valid { Ok(Self(url)) } else { Err(EXPECTED) }
    }
}

impl fmt::Display for ArchiveUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str())
    }
}

impl ArchiveUrl {
    pub(super) fn folder(&self) -> Option<PathBuf> {
        self.0.to_file_path().ok().filter(|_| self.0.scheme() == "file")
    }

    pub(super) fn connect(&self) -> object_store::Result<Client> {
        self.connect_with(LIBRARY_TIMEOUT, s3(LIBRARY_TIMEOUT))
    }

    /// Connects for a user that neither limits a request's time nor expects a 409.
    pub(super) fn connect_for_streams(&self) -> object_store::Result<Client> {
        self.connect_with(STREAMS_TIMEOUT, s3(STREAMS_TIMEOUT).with_http_connector(RetryConflicts))
    }

    fn connect_with(&self, time_limit: &str, s3: AmazonS3Builder) -> object_store::Result<Client> {
        if let Some(folder) = self.folder() {
            let objects = Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true));
            return Ok(Client { objects, multipart: None });
        }
        let url = self.0.as_str();
        match self.0.scheme() {
            "s3" => self.within(s3.with_url(url).build()?),
            "gs" => self.within(google(time_limit).with_url(url).build()?),
            _ => self.within(azure(time_limit).with_url(url).build()?),
        }
    }

    /// Makes a client whose paths are relative to the URL's prefix.
    fn within(&self, bucket: impl ObjectStore + MultipartStore) -> object_store::Result<Client> {
        let store = Arc::new(PrefixStore::new(bucket, Path::from_url_path(self.0.path())?));
        Ok(Client { objects: store.clone(), multipart: Some(store) })
    }
}

/// Returns the timeout that the operator set in this variable, or else the default.
fn timeout(variable: &str, default: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| default.to_owned())
}

fn google(time_limit: &str) -> GoogleCloudStorageBuilder {
    let key = GoogleConfigKey::Client(ClientConfigKey::Timeout);
    let builder = GoogleCloudStorageBuilder::from_env().with_retry(RETRY);
    builder.with_config(key, timeout("GOOGLE_TIMEOUT", time_limit))
}

fn azure(time_limit: &str) -> MicrosoftAzureBuilder {
    let key = AzureConfigKey::Client(ClientConfigKey::Timeout);
    MicrosoftAzureBuilder::from_env()
        .with_retry(RETRY)
        .with_config(key, timeout("AZURE_TIMEOUT", time_limit))
}

/// Configures the S3 client from the environment. An `http:` endpoint is allowed without a second
/// variable to permit it.
fn s3(time_limit: &str) -> AmazonS3Builder {
    let key = AmazonS3ConfigKey::Client(ClientConfigKey::Timeout);
    let builder = AmazonS3Builder::from_env()
        .with_retry(RETRY)
        .with_config(key, timeout("AWS_TIMEOUT", time_limit));
    let keys = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
    let endpoint = keys.iter().find_map(|key| builder.get_config_value(key));
    if endpoint.is_some_and(|endpoint| endpoint.starts_with("http:")) {
        return builder.with_config(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp), "true");
    }
    builder
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_service_keeps_the_librarys_time_limit() {
        let key = ClientConfigKey::Timeout;
        let limits = [
            s3(LIBRARY_TIMEOUT).get_config_value(&AmazonS3ConfigKey::Client(key)),
            google(LIBRARY_TIMEOUT).get_config_value(&GoogleConfigKey::Client(key)),
            azure(LIBRARY_TIMEOUT).get_config_value(&AzureConfigKey::Client(key)),
        ];
        for limit in limits {
            let limit = humantime::parse_duration(&limit.unwrap()).unwrap();
            assert_eq!(limit, Duration::from_secs(24 * 3600));
        }
    }
}
