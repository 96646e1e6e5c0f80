//! Reads the config file, checks its keys, and turns them into arguments.

use std::{collections::BTreeMap, ffi::OsString, io::Read, path::Path};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command, CommandFactory};
use toml::{Table, Value};

use super::{CONFIG, ListedChain};
use crate::{
    address::without_secrets,
    chain::{MAX_CHAINS, SetupError},
    cli::source_args::SourceArgs,
    text::excerpt,
};

const MAX_BYTES: u64 = 1 << 20;
const CHAINS: &str = "chains";

pub struct File {
    pub settings: Settings,
    pub chains: Vec<Settings>,
}

/// The values of one table of the config file, by the name of their flag.
pub struct Settings(BTreeMap<String, Value>);

impl File {
    /// Reads and checks the file. `known` holds the flags of all commands, since one file serves
    /// them all.
    pub fn load(path: &Path, known: &[&Arg]) -> anyhow::Result<Self> {
        let mut top: Table = parse(&read_text(path)?)?;
        let tables: Vec<Table> = match top.remove(CHAINS) {
            None => Vec::new(),
            Some(value) => {
                value.try_into().ok().context("write each chain as a [[chains]] table")?
            }
        };
        ensure!(tables.len() <= MAX_CHAINS, SetupError::TooMany(MAX_CHAINS));
        let listed = ListedChain::command();
        let mut chain_keys = keys(listed.get_arguments());
        chain_keys.push("name");
        let chain = |table: Table| {
            let mut settings = Settings::check(table, &chain_keys).context("in [[chains]]")?;
            if let Some(name) = settings.0.remove("name") {
                settings.0.insert("chain".to_owned(), name);
            }
            anyhow::Ok(settings)
        };
        let mut top_keys = keys(known.iter().copied());
        top_keys.push(CHAINS);
        Ok(Self {
            settings: Settings::check(top, &top_keys)?,
            chains: tables.into_iter().map(chain).collect::<Result<_, _>>()?,
        })
    }
}

fn key(arg: &Arg) -> Option<&str> {
    let trailing = arg.is_last_set().then(|| arg.get_id().as_str());
    arg.get_long().or(trailing).filter(|key| *key != CONFIG)
}

fn keys<'a>(args: impl Iterator<Item = &'a Arg>) -> Vec<&'a str> {
    args.filter_map(key).collect()
}

/// Parses TOML. The error gives only the position and cause, because the parser's own message
/// quotes the line, which may hold a key.
fn parse(text: &str) -> anyhow::Result<Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
        anyhow!("line {line}, column {column}: {}", error.message())
    })
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than the limit of {MAX_BYTES} bytes");
    ensure!(!bytes.contains(&0), "it is UTF-16 or not text at all. Save it as UTF-8");
    let text = String::from_utf8(bytes).context("it is not UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

impl Settings {
    fn check(table: Table, known: &[&str]) -> anyhow::Result<Self> {
        let mut settings = BTreeMap::new();
        for (written, value) in table {
            let key = written.replace('_', "-");
            if !known.contains(&key.as_str()) {
                let likeness = |other: &&&str| (strsim::jaro(&key, other) * 100.0) as u32;
                let nearest = known.iter().max_by_key(likeness).filter(|n| likeness(n) >= 80);
                let hint =
                    nearest.map(|near| format!(". Did you mean {near}?")).unwrap_or_default();
                bail!("unknown key {}{hint}", excerpt(without_secrets(&written)));
            }
            ensure!(settings.insert(key, value).is_none(), "{written} is set twice");
        }
        Ok(Self(settings))
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.as_str()
    }

    /// Copies the values of `other` over these, except for the keys in `except`. If `other` names a
    /// source, that replaces any source here.
    pub fn overlay(&mut self, other: &Self, except: &[&str]) {
        let is_source = |key: &String| SourceArgs::KEYS.contains(&key.as_str());
        if other.0.keys().any(is_source) {
            self.0.retain(|key, _| !is_source(key));
        }
        let taken = other.0.iter().filter(|(key, _)| !except.contains(&key.as_str()));
        self.0.extend(taken.map(|(key, value)| (key.clone(), value.clone())));
    }

    /// Returns the settings as a command's flags, and as the arguments that go at its very end.
    /// Keys that belong to other commands, or whose id `wanted` rejects, are left out.
    pub fn arguments(
        &self,
        command: &Command,
        wanted: impl Fn(&str) -> bool,
    ) -> anyhow::Result<(Vec<OsString>, Vec<OsString>)> {
        let mut flags = Vec::new();
        let mut trailing = Vec::new();
        for arg in command.get_arguments().filter(|arg| wanted(arg.get_id().as_str())) {
            let Some((key, value)) = key(arg).and_then(|key| self.0.get_key_value(key)) else {
                continue;
            };
            match (arg.get_action(), value) {
                (_, Value::Array(words)) if arg.is_last_set() && !words.is_empty() => {
                    trailing.push("--".into());
                    for word in words {
                        trailing.push(scalar(key, word)?.into());
                    }
                }
                _ if arg.is_last_set() => {
                    bail!("{key} must be a list, such as [\"geth\", \"--flag\"]")
                }
                (ArgAction::Append, Value::Array(items)) => {
                    for item in items {
                        flags.push(format!("--{key}={}", scalar(key, item)?).into());
                    }
                }
                (ArgAction::SetTrue, Value::Boolean(set)) => {
                    flags.extend(set.then(|| format!("--{key}").into()));
                }
                (ArgAction::SetTrue, _) => bail!("{key} must be true or false"),
                _ => flags.push(format!("--{key}={}", scalar(key, value)?).into()),
            }
        }
        Ok((flags, trailing))
    }
}

fn scalar(key: &str, value: &Value) -> anyhow::Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        _ => bail!("{key} takes text or a number, not a value of type {}", value.type_str()),
    }
}
