//! ERC-4626 vaults. Their events tell only of the last operation, and the price that it implies.

use std::sync::LazyLock;

use alloy_primitives::{U256, U512};

use super::{About, Family, Layout, Operation, Widget, field, ratio, set};
use crate::views::{
    state::{State, read_wide, wide},
    transaction::{Log, Signature},
};

static DEPOSIT: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("Deposit(address,address,uint256,uint256)", 2));
static WITHDRAW: LazyLock<Signature> =
    LazyLock::new(|| Signature::new("Withdraw(address,address,address,uint256,uint256)", 3));

const DECIMALS: usize = 18;

static ABOUT: About = About {
    name: "ERC4626Vault",
    slug: "erc4626",
    title: "ERC-4626 vault",
    layout: Layout::TwoColumn,
    fields: &[
        field("share_price", "Assets for a share", Widget::Sparkline, "Price"),
        field("last_operation", "Kind", Widget::Text, "Last operation"),
        field("assets", "Assets", Widget::FlashNumbers, "Last operation"),
        field("shares", "Shares", Widget::FlashNumbers, "Last operation"),
    ],
};

pub struct Vault;

impl Family for Vault {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        [&*DEPOSIT, &*WITHDRAW].into_iter().find(|event| log.is(event)).map(|event| event.name)
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let kind = self.detects(log)?;
        let assets = log.data(0);
        let shares = log.data(1);
        set(
            state,
            [("last_operation", kind.into()), ("assets", wide(assets)), ("shares", wide(shares))],
        );
        set(state, [("share_price", quotient(assets, shares).into())]);
        Some(Operation { size: Some(assets.into()), ..Operation::default() })
    }

    fn price(&self, state: &State) -> Option<f64> {
        ratio(read_wide(state, "assets")?, read_wide(state, "shares")?)
    }
}

/// In decimal, rounded down.
fn quotient(assets: U256, shares: U256) -> Option<String> {
    let one = U512::from(10u64.pow(DECIMALS as u32));
    let (whole, fraction) =
        (U512::from(assets) * one).checked_div(U512::from(shares))?.div_rem(one);
    Some(format!("{whole}.{:0DECIMALS$}", fraction.to::<u64>()))
}
