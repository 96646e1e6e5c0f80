//! Query parameters that people type: it refuses near misses, and reads numbers in their usual forms.
//!
//! An unknown parameter is ignored, because clients and caches add their own. But ignoring a mistyped
//! filter would answer with the wrong data and a 200, so whatever resembles a parameter is refused.

use serde::{
    Deserialize, Deserializer,
    de::{self, Visitor},
    forward_to_deserialize_any,
};

use crate::{number, text::excerpt};

/// The ways in which one thing is asked for, here and in other tools.
struct Synonyms {
    /// Our own names for it. A route has one of them at most.
    ours: &'static [&'static str],
    /// What other tools call it, in lower case and with letters and digits only.
    others: &'static [&'static str],
    /// Whether it narrows the data, so that a route without it must not just ignore it.
    is_filter: bool,
}

const fn filter(ours: &'static [&'static str], others: &'static [&'static str]) -> Synonyms {
    Synonyms { ours, others, is_filter: true }
}

const fn option(ours: &'static [&'static str], others: &'static [&'static str]) -> Synonyms {
    Synonyms { ours, others, is_filter: false }
}

const SYNONYMS: [Synonyms; 11] = [
    filter(
        &["address"],
        &[
            "addr",
            "adr",
            "addresses",
            "contract",
            "contractaddress",
            "contractaddresses",
            "emitter",
            "logaddress",
        ],
    ),
    filter(
        &["topic0"],
        &["topic", "topics", "event", "eventsignature", "eventsignatures", "selector", "sighash"],
    ),
    filter(
        &["from_block"],
        &[
            "from",
            "start",
            "startblock",
            "startblocknum",
            "startingblock",
            "firstblock",
            "minblock",
            "sinceblock",
        ],
    ),
    filter(
        &["to_block"],
        &[
            "to",
            "end",
            "stop",
            "endblock",
            "stopblock",
            "stopblocknum",
            "lastblock",
            "maxblock",
            "untilblock",
        ],
    ),
    filter(&[], &["block", "blockhash", "blocknumber", "filter"]),
    option(&["limit", "n"], &["count", "first", "pagesize", "perpage"]),
    option(&["order"], &["sort", "direction"]),
    option(&["min_score"], &["score"]),
    option(&["topics"], &["topic"]),
    option(&["from_sequence"], &["from", "sequence", "lasteventid"]),
    option(&["offset"], &["startoffset", "streamnextoffset"]),
];

/// Refuses a query in which a name is not one of `known` but looks meant for this route.
pub fn check_names(query: &str, known: &[&str]) -> Result<(), String> {
    for (name, _) in url::form_urlencoded::parse(query.as_bytes()) {
        if known.contains(&&*name) {
            continue;
        }
        let remedy = match meaning(&name, known) {
            Meaning::Unrelated => continue,
            Meaning::Parameter(right) => format!("Use {right}"),
            Meaning::OtherFilter => "This route cannot select by that".to_owned(),
        };
        let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
        return Err(format!("{} is not a parameter. {remedy}. It takes: {known}", excerpt(&*name)));
    }
    Ok(())
}

#[derive(Debug, PartialEq, Eq)]
enum Meaning<'a> {
    Parameter(&'a str),
    /// The name is that of a filter which the route does not have.
    OtherFilter,
    Unrelated,
}

fn meaning<'a>(name: &str, known: &[&'a str]) -> Meaning<'a> {
    let name = normalized(name);
    let respelled = known.iter().find(|known| normalized(known) == name);
    // `topic4` and `topics[1]` are nearest to the known name that ends as they do, if there is one.
    let nearest = || {
        let near = known.iter().filter(|known| is_near(&name, &normalized(known)));
        near.min_by_key(|known| known.chars().last() != name.chars().last())
    };
    if let Some(right) = respelled.or_else(nearest) {
        return Meaning::Parameter(right);
    }
    let is_meant = |group: &&Synonyms| {
        let mut spellings = group.ours.iter().chain(group.others);
        spellings.any(|spelling| is_near(&name, &normalized(spelling)))
    };
    let groups: Vec<_> = SYNONYMS.iter().filter(is_meant).collect();
    let is_ours = |known: &&&str| groups.iter().any(|group| group.ours.contains(*known));
    match known.iter().find(is_ours) {
        Some(right) => Meaning::Parameter(right),
        None if groups.iter().any(|group| group.is_filter) => Meaning::OtherFilter,
        None => Meaning::Unrelated,
    }
}

fn normalized(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

/// Returns whether `typed` could be a misspelling of `word`. A short word is one slip away from too
/// many others, so no letter of it may be wrong.
fn is_near(typed: &str, word: &str) -> bool {
    let slips = match word.len() {
        0..=5 => 0,
        6..=8 => 1,
        _ => 2,
    };
    // Leaving letters out is the usual slip, and rarely makes another word.
    let mut letters = word.chars();
    let is_shortened = word.len() >= 5
        && (1..=word.len() / 3).contains(&word.len().saturating_sub(typed.len()))
        && typed.chars().all(|letter| letters.any(|other| other == letter));
    is_shortened
        || typed.len().abs_diff(word.len()) <= slips && strsim::osa_distance(typed, word) <= slips
}

/// Returns the names of the fields of a struct that derives `Deserialize`.
pub fn field_names<'de, T: Deserialize<'de>>() -> &'static [&'static str] {
    let mut names = FieldNames(&[]);
    let _ = T::deserialize(&mut names);
    names.0
}

/// A deserializer that only records which fields it is asked for.
struct FieldNames(&'static [&'static str]);

impl<'de> Deserializer<'de> for &mut FieldNames {
    type Error = de::value::Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("there is no value"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        self.0 = fields;
        self.deserialize_any(visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// Reads an optional whole number, in any form that [`number::parse`] takes. It is for
/// `deserialize_with`.
pub fn whole_number<'de, D: Deserializer<'de>, T: TryFrom<u64>>(
    text: D,
) -> Result<Option<T>, D::Error> {
    let parsed = number::parse(&String::deserialize(text)?).map_err(de::Error::custom)?;
    T::try_from(parsed).map(Some).map_err(|_| de::Error::custom("the number is too large"))
}

/// Reads a number that may have a fraction. It is for `deserialize_with`.
pub fn decimal<'de, D: Deserializer<'de>>(text: D) -> Result<f64, D::Error> {
    let parsed = String::deserialize(text)?.trim().parse();
    parsed.map_err(|_| de::Error::custom("expected a number such as 0.5"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOGS: [&str; 7] =
        ["offset", "live", "cursor", "from_block", "address", "topic0", "topic1"];

    #[test]
    fn near_misses_and_other_tools_spellings_lead_to_the_right_name() {
        for (right, typed) in [
            (
                "address",
                &[
                    "adress",
                    "addres",
                    "adres",
                    "adr",
                    "Address",
                    "address[]",
                    "addresses",
                    "contract",
                ][..],
            ),
            ("address", &["contracts", "contract_address", "contractAddress", "addr"]),
            ("from_block", &["fromBlock", "from-block", "formblock", "start_block", "from"]),
            ("topic0", &["topics", "topic", "topic_0", "tpoic0", "topc", "event", "topics[0]"]),
            ("topic1", &["topics[1]", "Topic1", "topc1"]),
            ("offset", &["ofset", "Offset"]),
            ("live", &["LIVE"]),
        ] {
            for name in typed {
                assert_eq!(meaning(name, &LOGS), Meaning::Parameter(right), "{name}");
            }
        }
        assert_eq!(meaning("limit", &["n"]), Meaning::Parameter("n"));
        assert_eq!(meaning("topic", &["topics"]), Meaning::Parameter("topics"));
    }

    #[test]
    fn a_filter_that_the_route_lacks_is_refused_and_the_rest_is_ignored() {
        for name in ["toBlock", "to_block", "blockHash", "filter", "endblock"] {
            assert_eq!(meaning(name, &LOGS), Meaning::OtherFilter, "{name}");
        }
        for name in [
            "",
            "_",
            "t",
            "token",
            "apikey",
            "utm_source",
            "cache_bust",
            "line",
            "limit",
            "format",
            "Signature",
            "Expires",
        ] {
            assert_eq!(meaning(name, &LOGS), Meaning::Unrelated, "{name}");
        }
    }
}
