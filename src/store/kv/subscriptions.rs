//! `streams`: each subscription's settings, its delivery state, and how far it has acknowledged.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use bincode::{Decode, Encode};

use super::StreamId;
use crate::{
    prefix::Prefix,
    store::{
        codec::{Key, KeyBuf, Record},
        family::ColumnFamily,
    },
};

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SubscriptionRecord {
    pub id: Arc<str>,
    pub config: SubscriptionConfig,
    /// When the subscription was created, in Unix milliseconds.
    pub created_at: u64,
    /// The URL of the stream root as the subscription's creator saw it. Callback URLs start with
    /// it.
    pub root_url: String,
}

/// A subscription's settings. Two requests ask for the same subscription if these are equal.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SubscriptionConfig {
    pub target: Target,
    pub pattern: Option<String>,
    pub streams: BTreeSet<Arc<str>>,
    pub lease_ms: u64,
    pub description: Option<String>,
}

/// Where a subscription's wakes go: to a webhook's URL, or to the stream at a path.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum Target {
    Webhook(String),
    WakeStream(Arc<str>),
}

/// The state of a subscription's deliveries.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Delivery {
    /// A counter that rises with each new wake, and so fences the workers of earlier ones.
    pub generation: u64,
    /// The current wake, or `None` while the subscription is idle.
    pub wake: Option<Wake>,
    /// How many attempts to deliver have failed in a row.
    pub failures: u32,
    /// The earliest time for the next attempt, in Unix milliseconds.
    pub retry_at: u64,
}

/// One notice to a worker that the subscription has pending work.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Wake {
    pub id: String,
    pub delivered: bool,
    /// The worker that has claimed the wake, if any has.
    pub holder: Option<String>,
    /// When the lease ends, in Unix milliseconds. It applies only once the wake has been delivered.
    pub lease_until: u64,
}

/// How far a subscription has acknowledged one stream. A matching stream that has no link, or whose
/// link is for an older incarnation, is unread from its start.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct LinkRecord {
    pub path: Arc<str>,
    /// Whether the stream was linked by name, and not only through the pattern.
    pub explicit: bool,
    pub stream: StreamId,
    pub acked: u64,
}

impl Record for SubscriptionRecord {}
impl Record for Delivery {}
impl Record for LinkRecord {}

/// (subscription id) → the subscription's settings.
pub struct SubscriptionKey<'a>(pub &'a str);

impl SubscriptionKey<'static> {
    /// The keys of all subscriptions. Ids are printable ASCII, so all sort below `\x7f`.
    pub const ALL: Range<Self> = Self("")..Self("\x7f");
}

impl Key for SubscriptionKey<'_> {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = SubscriptionRecord;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b's').bytes(self.0.as_bytes()).finish()
    }
}

/// (subscription id) → the subscription's delivery state.
pub struct DeliveryKey<'a>(pub &'a str);

impl Key for DeliveryKey<'_> {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = Delivery;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'd').bytes(self.0.as_bytes()).finish()
    }
}

/// (subscription id) → the prefixes of the key that made it, if that key was limited to some.
pub struct OwnerKey<'a>(pub &'a str);

impl Record for Vec<Prefix> {}

impl Key for OwnerKey<'_> {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = Vec<Prefix>;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'o').bytes(self.0.as_bytes()).finish()
    }
}

/// (subscription id, stream path) → the subscription's link to that stream.
pub struct LinkKey<'a>(&'a str, &'a [u8]);

impl<'a> LinkKey<'a> {
    pub fn new(subscription: &'a str, path: &'a str) -> Self {
        Self(subscription, path.as_bytes())
    }

    pub fn all_of(subscription: &'a str) -> Range<Self> {
        Self(subscription, &[])..Self(subscription, &[0xff])
    }
}

impl Key for LinkKey<'_> {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = LinkRecord;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'l').bytes(self.0.as_bytes()).bytes(&[0]).bytes(self.1).finish()
    }
}
