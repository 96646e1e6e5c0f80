//! What the name of an era file says: `NETWORK-EPOCH-HASH`, then any profiles, then the extension.

use std::ops::Range;

pub const BLOCKS_PER_EPOCH: u64 = 8192;
/// The extensions of era1 and EraE files. The specification says `ere`, and mirrors use `erae`.
pub const EXTENSIONS: [&str; 3] = ["era1", "erae", "ere"];
/// The extension of the beacon chain's files, which are of no use here.
pub const BEACON_EXTENSION: &str = "era";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    pub network: String,
    pub epoch: u64,
    /// The start of the file's accumulator, or of its last block's hash.
    pub hash: [u8; 4],
    pub is_era1: bool,
    pub has_receipts: bool,
}

impl Name {
    pub fn parse(file_name: &str) -> Option<Self> {
        let lower = file_name.to_ascii_lowercase();
        let (stem, extension) = lower.rsplit_once('.').filter(|(_, it)| EXTENSIONS.contains(it))?;
        let parts: Vec<_> = stem.split('-').collect();
        (1..parts.len()).find_map(|at| {
            let (epoch, hash, profiles) = match &parts[at..] {
                // reth may put a count of epochs between them.
                [epoch, count, hash, profiles @ ..] if count.len() == 5 => (epoch, hash, profiles),
                [epoch, hash, profiles @ ..] => (epoch, hash, profiles),
                _ => return None,
            };
            let is_epoch =
                (5..=9).contains(&epoch.len()) && epoch.bytes().all(|it| it.is_ascii_digit());
            Some(Self {
                network: parts[..at].join("-"),
                epoch: epoch.parse().ok().filter(|_| is_epoch)?,
                hash: const_hex::decode_to_array(hash).ok()?,
                is_era1: extension == EXTENSIONS[0],
                has_receipts: !profiles.contains(&"noreceipts"),
            })
        })
    }

    /// The numbers of the epoch in which the file starts.
    pub fn numbers(&self) -> Range<u64> {
        self.epoch * BLOCKS_PER_EPOCH..(self.epoch + 1) * BLOCKS_PER_EPOCH
    }

    /// The chain id of a public network, for a file whose transactions do not name one.
    pub fn chain_id(&self) -> Option<u64> {
        match self.network.as_str() {
            "mainnet" => Some(1),
            "holesky" => Some(17_000),
            "hoodi" => Some(560_048),
            "sepolia" => Some(11_155_111),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_its_network_epoch_hash_and_profile() {
        let name = Name::parse("my-net-00021-b8814b14-noproofs-noreceipts.ere").unwrap();
        assert_eq!((name.network.as_str(), name.numbers()), ("my-net", 172_032..180_224));
        assert_eq!(
            (name.hash, name.is_era1, name.has_receipts),
            ([0xb8, 0x81, 0x4b, 0x14], false, false)
        );
        assert!(
            Name::parse("MAINNET-00000-5EC1FFB8.ERA1")
                .is_some_and(|it| it.is_era1 && it.has_receipts)
        );
        assert_eq!(Name::parse("mainnet-00002-00001-88ccd38e-noproofs.ere").unwrap().epoch, 2);
        for other in
            ["blocks.era1", "mainnet-00000-5ec1ffb8.era", "mainnet-00000-5ec1ffb8 (1).era1"]
        {
            assert_eq!(Name::parse(other), None);
        }
    }
}
