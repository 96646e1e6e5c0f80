//! `streams`: each subscription's settings, its delivery state, and how far it has acknowledged.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use bincode::{Decode, Encode};

use super::StreamId;
use crate::store::{
    codec::{Key, KeyBuf, Record},
    family::ColumnFamily,
};

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SubscriptionRecord {
    pub id: Arc<str>,
    pub config: SubscriptionConfig,
    /// Unix milliseconds.
    pub created_at: u64,
    /// The URL of the stream root as its creator saw it, which callbacks are sent to.
    pub root_url: String,
}

/// Two requests ask for the same subscription if these are equal.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SubscriptionConfig {
    pub target: Target,
    pub pattern: Option<String>,
    pub streams: BTreeSet<Arc<str>>,
    pub lease_ms: u64,
    pub description: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum Target {
    Webhook(String),
    WakeStream(Arc<str>),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Delivery {
    pub generation: u64,
    /// `None` while the subscription is idle.
    pub wake: Option<Wake>,
    /// Failed attempts in a row, and the Unix milliseconds before which there is no other.
    pub failures: u32,
    pub retry_at: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Wake {
    pub id: String,
    pub delivered: bool,
    pub holder: Option<String>,
    /// Unix milliseconds. Once the wake has been delivered, it is over at this time.
    pub lease_until: u64,
}

/// A matching stream with no link, or with one for an older incarnation, is unread from its start.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct LinkRecord {
    pub path: Arc<str>,
    pub explicit: bool,
    pub stream: StreamId,
    pub acked: u64,
}

impl Record for SubscriptionRecord {}
impl Record for Delivery {}
impl Record for LinkRecord {}

pub struct SubscriptionKey<'a>(pub &'a str);

impl SubscriptionKey<'static> {
    /// Ids are printable ASCII.
    pub const ALL: Range<Self> = Self("")..Self("\x7f");
}

impl Key for SubscriptionKey<'_> {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = SubscriptionRecord;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b's').bytes(self.0.as_bytes()).finish()
    }
}

pub struct DeliveryKey<'a>(pub &'a str);

impl Key for DeliveryKey<'_> {
    const FAMILY: ColumnFamily = ColumnFamily::Streams;
    type Value = Delivery;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'd').bytes(self.0.as_bytes()).finish()
    }
}

/// (subscription, path)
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
