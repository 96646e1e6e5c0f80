//! The memory budget, from which the size of every cache and buffer is derived.

use std::str::FromStr;

use bytesize::ByteSize;

use crate::number::without_separators;

/// The memory budget of a process, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct MemoryBudget(u64);

/// A cache or buffer that gets a fixed share of the budget.
#[derive(Debug, Clone, Copy)]
pub enum Share {
    WriteBuffers,
    ChunkCache,
    Requests,
    Responses,
    TableCache,
    HeadCache,
    Ingest,
    DictionaryCache,
    ArchiveCache,
    ArchiveTables,
    RpcCaches,
}

impl MemoryBudget {
    pub const DEFAULT: Self = Self(1 << 30);

    /// Returns the size of one share. The shares add up to 48/64 of the budget, or 56/64 with an
    /// archive. The rest is for code, connections, views and the allocator.
    pub fn bytes(self, share: Share) -> usize {
        let sixty_fourths = match share {
            Share::WriteBuffers | Share::ChunkCache | Share::Requests | Share::Responses => 8,
            Share::TableCache | Share::HeadCache | Share::RpcCaches => 4,
            Share::ArchiveCache => 6,
            Share::Ingest => 3,
            Share::ArchiveTables => 2,
            Share::DictionaryCache => 1,
        };
        (self.0 / 64 * sixty_fourths) as usize
    }
}

impl FromStr for MemoryBudget {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = without_separators(text).parse::<ByteSize>().ok().map(|size| size.as_u64());
        let allowed = bytes.filter(|bytes| (256 << 20..=1 << 40).contains(bytes));
        allowed.map(Self).ok_or("expected a size from 256MiB to 1TiB, such as 4GiB")
    }
}
