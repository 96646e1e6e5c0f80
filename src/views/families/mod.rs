//! The kinds of protocol that are tracked. Every other file in this folder is one, and has a constant
//! `FAMILY`. `build.rs` lists them, so a new one needs no change anywhere else.

use xxhash_rust::xxh3::Xxh3;

use super::family::Family;
use crate::store::StoreError;

// This declares the modules, and `SOURCES`, which has each family with the name and the text of its file.
include!(concat!(env!("OUT_DIR"), "/families.rs"));

pub fn all() -> impl Iterator<Item = &'static dyn Family> + Clone {
    SOURCES.iter().map(|(family, ..)| *family)
}

pub fn names() -> Vec<&'static str> {
    all().map(|family| family.about().name).collect()
}

pub fn named(name: &str) -> Option<&'static dyn Family> {
    all().find(|family| family.about().name == name)
}

/// Returns the family that a stored record names. An unknown name means that the store is corrupt.
pub fn stored(name: &str) -> Result<&'static dyn Family, StoreError> {
    named(name).ok_or_else(|| StoreError::corrupt(format!("a view names the family {name}")))
}

/// Adds the code of these families, and of those that they build on, to a hash, so that views are built again when one of them changes.
pub(super) fn hash_code(names: &[impl AsRef<str>], hash: &mut Xxh3) {
    let is_named = |family: &dyn Family| names.iter().any(|it| it.as_ref() == family.about().name);
    for (_, _, source) in SOURCES.iter().filter(|(family, ..)| is_named(*family)) {
        hash.update(code(source).as_bytes());
        let used = SOURCES.iter().filter(|(_, file, _)| source.contains(&format!("super::{file}")));
        used.for_each(|(_, _, other)| hash.update(code(other).as_bytes()));
    }
    hash.update(&(names.len() as u64).to_be_bytes());
}

/// Leaves out comments, layout and tests, which change no state.
fn code(source: &str) -> String {
    let lines = source.lines().map(str::trim).take_while(|line| *line != "#[cfg(test)]");
    lines.filter(|line| !line.starts_with("//")).flat_map(str::split_whitespace).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn only_a_change_to_the_code_counts_as_one() {
        let before = code("//! Old.\nlet a = 1;\n");
        assert_eq!(before, code("//! New.\n  let a =\n  1;\n#[cfg(test)]\nmod tests {}"));
        assert_ne!(before, code("//! Old.\nlet a = 2;\n"));
    }

    #[test]
    fn families_have_their_own_names_and_contracts_and_share_fields_with_what_they_refine() {
        let slugs = BTreeSet::from_iter(all().map(|family| family.about().slug));
        assert_eq!([slugs.len(), BTreeSet::from_iter(names()).len()], [SOURCES.len(); 2]);
        let mut seen = BTreeSet::new();
        for family in all() {
            for it in family.about().deployments {
                assert!(it.chain_ids.iter().all(|id| seen.insert((*id, it.address))));
            }
            if let Some(name) = family.refines() {
                assert_eq!(named(name).unwrap().unknown(), family.unknown());
            }
        }
    }
}
