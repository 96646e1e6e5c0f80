//! The flags that shape one chain's views.

use alloy_primitives::Address;
use anyhow::ensure;
use clap::Args;

use super::values;
use crate::views::Settings;

#[derive(Debug, Args)]
#[command(next_help_heading = "Views")]
pub struct ViewArgs {
    /// Addresses of your own positions. Their transactions are alerts
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = values::account)]
    watch: Vec<Address>,

    /// Addresses that you follow. Their transactions are events
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = values::account)]
    watch_target: Vec<Address>,

    /// Factories whose new pairs and pools are believed [default on chain id 1: Uniswap's, Sushi's]
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = values::account)]
    factory: Vec<Address>,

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

impl ViewArgs {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let listed = self.watch.len() + self.watch_target.len() + self.factory.len();
        ensure!(
            listed <= self.scope_capacity as usize,
            "{listed} listed addresses exceed --scope-capacity"
        );
        Ok(Settings {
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
