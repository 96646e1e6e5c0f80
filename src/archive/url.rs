//! Where an archive is, and the client for it. Credentials come from the environment alone, so the
//! URL can be stored and shown.

use std::{fmt, path::PathBuf, str::FromStr, sync::Arc, time::Duration};

use object_store::{
    ClientConfigKey, ObjectStore, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::MicrosoftAzureBuilder,
    gcp::GoogleCloudStorageBuilder,
    local::LocalFileSystem,
    path::Path,
    prefix::PrefixStore,
};
use url::Url;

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

    pub(super) fn connect(&self) -> object_store::Result<Arc<dyn ObjectStore>> {
        if let Some(folder) = self.folder() {
            return Ok(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)));
        }
        // A reader is better served by an error than by minutes of retries.
        let retry_timeout = Duration::from_secs(5);
        let retry = RetryConfig { max_retries: 2, retry_timeout, ..Default::default() };
        let url = self.0.as_str();
        let bucket: Box<dyn ObjectStore> = match self.0.scheme() {
            "s3" => Box::new(s3().with_url(url).with_retry(retry).build()?),
            "gs" => Box::new(
                GoogleCloudStorageBuilder::from_env().with_url(url).with_retry(retry).build()?,
            ),
            _ => {
                Box::new(MicrosoftAzureBuilder::from_env().with_url(url).with_retry(retry).build()?)
            }
        };
        Ok(Arc::new(PrefixStore::new(bucket, Path::from_url_path(self.0.path())?)))
    }
}

/// An endpoint that is given as `http:` needs no second variable to allow that.
fn s3() -> AmazonS3Builder {
    let builder = AmazonS3Builder::from_env();
    let keys = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
    let endpoint = keys.iter().find_map(|key| builder.get_config_value(key));
    if endpoint.is_some_and(|endpoint| endpoint.starts_with("http:")) {
        return builder.with_config(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp), "true");
    }
    builder
}
