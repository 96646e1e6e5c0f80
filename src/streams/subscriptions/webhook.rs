//! Sends webhooks. Addresses are checked inside the resolver, so the addresses that are checked are
//! the ones that are connected to.

use std::{error::Error, sync::OnceLock, time::Duration};

use reqwest::{
    Client,
    dns::{Addrs, Name, Resolve, Resolving},
    header::CONTENT_TYPE,
};

use super::guard::{self, Targets, UnsafeTarget};
use crate::http_client;

const TIMEOUT: Duration = Duration::from_secs(30);
/// Reading of a receiver's answer stops after this many bytes.
const MAX_ANSWER_BYTES: usize = 64 << 10;

pub struct Sender {
    targets: Targets,
    /// One client for http and one for https, each made when it is first needed.
    clients: [OnceLock<Client>; 2],
}

impl Sender {
    pub fn new(targets: Targets) -> Self {
        Self { targets, clients: Default::default() }
    }

    pub fn check(&self, url: &str) -> Result<url::Url, UnsafeTarget> {
        guard::check_url(url, &self.targets)
    }

    /// Posts a webhook, and returns whether the receiver answered that it is done. A redirect
    /// counts as a failure.
    pub async fn post(&self, url: &str, body: String, signature: String) -> Result<bool, String> {
        // Checked again, because the node may have been restarted on another address.
        let url = self.check(url).map_err(|refusal| refusal.to_string())?;
        let request = self.client(url.scheme() == "https").map_err(describe)?.post(url).body(body);
        let request = request.header(CONTENT_TYPE, "application/json");
        let mut response =
            request.header("webhook-signature", signature).send().await.map_err(describe)?;
        if !response.status().is_success() {
            return Err(format!("the receiver answered {}", response.status()));
        }
        let mut answer = Vec::new();
        while answer.len() < MAX_ANSWER_BYTES
            && let Some(chunk) = response.chunk().await.map_err(describe)?
        {
            answer.extend_from_slice(&chunk);
        }
        Ok(serde_json::from_slice::<serde_json::Value>(&answer)
            .is_ok_and(|answer| answer["done"] == true))
    }

    fn client(&self, is_https: bool) -> reqwest::Result<&Client> {
        let cell = &self.clients[usize::from(is_https)];
        if let Some(client) = cell.get() {
            return Ok(client);
        }
        let resolver = GuardedResolver { is_https, targets: self.targets.clone() };
        let client =
            http_client::builder(is_https).timeout(TIMEOUT).dns_resolver(resolver).build()?;
        Ok(cell.get_or_init(|| client))
    }
}

/// Describes an error with all its causes, but without the URL, which may hold a secret.
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// A DNS resolver that fails if a name has any address that webhooks may not go to.
#[derive(Clone)]
struct GuardedResolver {
    is_https: bool,
    targets: Targets,
}

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let Self { is_https, targets } = self.clone();
        Box::pin(async move {
            let found: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            for address in &found {
                guard::check_address(address.ip(), is_https, &targets)?;
            }
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_name_is_judged_by_what_it_resolves_to() {
        let resolve = |loopback| {
            let targets = Targets { loopback, ..Targets::default() };
            GuardedResolver { is_https: true, targets }.resolve("localhost".parse().unwrap())
        };
        assert!(resolve(true).await.unwrap().all(|address| address.ip().is_loopback()));
        let refusal = resolve(false).await.err().unwrap();
        assert_eq!(refusal.downcast_ref(), Some(&UnsafeTarget::Loopback));
    }
}
