//! The flags that shape one chain's views.

use std::path::PathBuf;

use alloy_primitives::Address;
use anyhow::{Context, ensure};
use clap::Args;

use super::values;
use crate::views::{Settings, families, tokens::list};

#[derive(Debug, Args)]
#[command(next_help_heading = "Views")]
pub struct ViewArgs {
    /// Addresses of your own positions. Their transactions are alerts
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = values::account)]
    watch: Vec<Address>,

    /// Addresses that you follow. Their transactions are events
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = values::account)]
    watch_target: Vec<Address>,

    /// Factories, pool managers and lending contracts to believe, besides those that are built in
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = values::account)]
    factory: Vec<Address>,

    /// The families of protocols to track [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = family)]
    family: Vec<&'static str>,

    /// A file in the Token Lists format, with tokens' symbols and decimals. It may be repeated
    #[arg(long, value_name = "FILE")]
    token_list: Vec<PathBuf>,

    /// The most addresses in the scope
    #[arg(long, value_name = "N", default_value_t = Settings::default().scope_capacity, value_parser = values::number::<u32>(1..=100_000))]
    scope_capacity: u32,

    /// The smallest move of a price that counts
    #[arg(long, value_name = "PERCENT", default_value_t = Settings::default().price_move_percent, value_parser = values::positive)]
    price_move: f64,

    /// How many times a protocol's usual size counts as rare
    #[arg(long, value_name = "TIMES", default_value_t = Settings::default().rare_size, value_parser = values::positive)]
    rare_size: f64,

    /// The smallest transaction value that counts as large
    #[arg(long, value_name = "ETHER", default_value_t = Settings::default().large_value, value_parser = values::positive)]
    large_value: f64,

    /// How far below finality protocol history and triage are kept
    #[arg(long, value_name = "N", default_value_t = Settings::default().history_blocks, value_parser = values::number(0..=u64::MAX))]
    history_blocks: u64,
}

fn family(text: &str) -> Result<&'static str, String> {
    let names = families::names();
    let found = names.iter().find(|name| name.eq_ignore_ascii_case(text.trim()));
    found.copied().ok_or_else(|| format!("the families are {}", names.join(", ")))
}

impl ViewArgs {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let listed = self.watch.len() + self.watch_target.len() + self.factory.len();
        ensure!(
            listed <= self.scope_capacity as usize,
            "{listed} listed addresses exceed --scope-capacity"
        );
        let mut tokens = Vec::new();
        for path in &self.token_list {
            let context = || format!("cannot read the token list {}", path.display());
            tokens.extend(list::read(path).with_context(context)?);
        }
        let families = if self.family.is_empty() { families::names() } else { self.family.clone() };
        Ok(Settings {
            families: families.into_iter().collect(),
            tokens: tokens.into(),
            chain_id: None,
            positions: self.watch.iter().copied().collect(),
            targets: self.watch_target.iter().copied().collect(),
            factories: self.factory.iter().copied().collect(),
            scope_capacity: self.scope_capacity,
            price_move_percent: self.price_move,
            rare_size: self.rare_size,
            large_value: self.large_value,
            history_blocks: self.history_blocks,
        })
    }
}
