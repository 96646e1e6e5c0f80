//! Finds the era files in a mirror's listing, and their checksums.
//!
//! Listings are HTML, XML, JSON or plain text, so only the names in them are looked at. Every file
//! is taken from the listing's own folder, wherever a link in it leads.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use crate::ingest::era::{self, EraError, Name};

pub type Sha256 = [u8; 32];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listed {
    pub file_name: String,
    pub name: Name,
    /// Its SHA-256 must be one of these, unless there are none.
    pub checksums: Arc<HashSet<Sha256>>,
}

/// Splits a text into the longest runs of characters that a file's name may have.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !(c.is_ascii_alphanumeric() || "-_.".contains(c)))
        .filter(|it| !it.is_empty())
}

/// Returns every era file that a listing names, in order of epoch.
pub fn parse(text: &str) -> Result<Vec<Listed>, String> {
    if text.contains("<IsTruncated>true") {
        return Err(
            "it is only the first page of a bucket's listing. Name a page that lists every file"
                .to_owned(),
        );
    }
    let named = words(text).filter_map(|word| Some((word, Name::parse(word)?)));
    let files: BTreeMap<_, _> = named.map(|(word, name)| ((name.epoch, word), name)).collect();
    let files: Vec<_> = files
        .into_iter()
        .map(|((_, word), name)| Listed {
            file_name: word.to_owned(),
            name,
            checksums: Arc::default(),
        })
        .collect();
    let is_beacon =
        |word: &str| word.rsplit_once('.').is_some_and(|(_, it)| it == era::BEACON_EXTENSION);
    let Some(first) = files.first() else {
        return match words(text).any(is_beacon) {
            true => Err(format!("it lists no file that can be used: {}", EraError::Beacon)),
            false => Ok(files),
        };
    };
    match files.iter().find(|other| other.name.network != first.name.network) {
        Some(other) => Err(format!(
            "it lists files of both {} and {}. Name the folder of one network",
            first.name.network, other.name.network
        )),
        None => Ok(files),
    }
}

/// Gives each file its checksum. A line has a checksum and a name, as `sha256sum` writes it, or only
/// a checksum, as geth does. Then the lines are those of the listed files, or of all epochs.
pub fn add_checksums(files: &mut [Listed], text: &str) {
    let checksum =
        |line| words(line).find_map(|word| const_hex::decode_to_array::<_, 32>(word).ok());
    let lines: Vec<_> = text.lines().filter_map(|line| Some((checksum(line)?, line))).collect();
    let name = |line| words(line).find(|word| Name::parse(word).is_some());
    let by_name: BTreeMap<_, _> =
        lines.iter().filter_map(|(sum, line)| Some((name(line)?, *sum))).collect();
    // A list with no names and too few lines is older than some of the files.
    let is_whole = by_name.is_empty() && lines.len() >= files.len();
    let unnamed =
        Arc::new(HashSet::from_iter(lines.iter().filter(|_| is_whole).map(|(sum, _)| *sum)));
    for file in files {
        let own = by_name.get(file.file_name.as_str()).map(|sum| Arc::new(HashSet::from([*sum])));
        file.checksums = own.unwrap_or_else(|| unnamed.clone());
    }
}

/// Keeps the files of one format for each epoch. Those with receipts are preferred, and then EraE,
/// because the last era1 file ends at the merge. Of files that differ only in profile, one is kept.
pub fn best_of_each_epoch(mut files: Vec<Listed>) -> Vec<Listed> {
    let format = |name: &Name| (!name.has_receipts, name.is_era1);
    files.sort_by_key(|Listed { name, .. }| (name.epoch, format(name), name.hash));
    files.dedup_by(|Listed { name, .. }, Listed { name: kept, .. }| {
        name.epoch == kept.epoch && (format(name) != format(kept) || name.hash == kept.hash)
    });
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    const LISTING: &str = r#"<a href="https://other.example/x/net-00002-000000cc.era1">net-00002-000000cc.era1</a>
        <Key>era/net-00001-000000aa-noreceipts.erae</Key> ["net-00001-000000bb.era1"] ../checksums.txt"#;

    #[test]
    fn names_are_found_in_any_markup_and_the_best_of_an_epoch_is_taken() {
        let files = best_of_each_epoch(parse(LISTING).unwrap());
        let names = Vec::from_iter(files.iter().map(|it| it.file_name.as_str()));
        assert_eq!(names, ["net-00001-000000bb.era1", "net-00002-000000cc.era1"]);
        assert!(
            parse("a-00001-000000aa.era1 b-00002-000000aa.era1")
                .unwrap_err()
                .contains("both a and b")
        );
        assert!(parse("mainnet-00001-40cf2f3c.era").unwrap_err().contains("no receipts"));
    }

    #[test]
    fn checksums_are_matched_by_name_if_they_have_one() {
        let found = |text: String| {
            let mut files = best_of_each_epoch(parse(LISTING).unwrap());
            add_checksums(&mut files, &text);
            Vec::from_iter(files.iter().map(|it| it.checksums.iter().map(|sum| sum[0]).sum::<u8>()))
        };
        let [a, b] = ["01", "02"].map(|byte| byte.repeat(32));
        assert_eq!(found(format!("{a} *./net-00002-000000cc.era1\r\n")), [0, 1]);
        assert_eq!(found(format!("\u{feff}0x{a}\r\n0x{b}\r\n")), [3, 3]);
        assert_eq!(found(format!("0x{a}")), [0, 0]);
    }
}
