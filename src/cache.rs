//! A cache that is bounded in bytes, and loads each missing value once however many want it.

use std::hash::Hash;

use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter, sync::Cache};

/// What an entry costs apart from its value's bytes.
const ENTRY_BYTES: u64 = 512;

pub type ByteCache<K, V> = Cache<K, V, ByBytes>;

/// A value that knows how much memory it takes.
pub trait Weigh {
    fn bytes(&self) -> usize;
}

impl Weigh for bytes::Bytes {
    fn bytes(&self) -> usize {
        self.len()
    }
}

#[derive(Clone)]
pub struct ByBytes;

impl<K, V: Weigh> Weighter<K, V> for ByBytes {
    fn weight(&self, _: &K, value: &V) -> u64 {
        value.bytes() as u64 + ENTRY_BYTES
    }
}

pub fn byte_cache<K: Eq + Hash, V: Weigh + Clone>(capacity_bytes: usize) -> ByteCache<K, V> {
    // There is one shard, because an entry must fit within its shard and entries are large.
    let options = OptionsBuilder::new()
        .shards(1)
        .estimated_items_capacity(1024)
        .weight_capacity(capacity_bytes as u64)
        .build()
        .expect("both required options are set");
    Cache::with_options(options, ByBytes, DefaultHashBuilder::default(), Default::default())
}
