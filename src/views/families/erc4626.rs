//! ERC-4626 vaults. Their events tell only of the last operation, and the price that it implies. A vault's
//! first token is its own share, and its second is the asset.

use alloy_primitives::{Address, B256, U256, U512};
use alloy_sol_types::{SolCall, SolEvent, sol};
use serde_json::{Value, json};

use crate::views::{
    family::*,
    log::Log,
    state::{State, ratio, read_wide, set, wide},
    tokens::Token,
    units,
};

sol! {
    event Deposit(address indexed sender, address indexed owner, uint256 assets, uint256 shares);
    event Withdraw(
        address indexed sender, address indexed receiver, address indexed owner,
        uint256 assets, uint256 shares
    );

    function asset() returns (address);
}

pub const FAMILY: &dyn Family = &Vault;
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
    events: &[Deposit::SIGNATURE_HASH, Withdraw::SIGNATURE_HASH],
    deployments: &[],
};

struct Vault;

impl Family for Vault {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<Deposit>().or_else(|| log.name_if::<Withdraw>())
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let kind = self.detects(log)?;
        let deposited = log.decode::<Deposit>().map(|event| (event.assets, event.shares));
        let withdrawn = || log.decode::<Withdraw>().map(|event| (event.assets, event.shares));
        let (assets, shares) = deposited.or_else(withdrawn)?;
        set(
            state,
            [("last_operation", kind.into()), ("assets", wide(assets)), ("shares", wide(shares))],
        );
        set(state, [("share_price", quotient(assets, shares).into())]);
        let amounts = Some([shares, assets]);
        Some(Operation { size: Some(assets.into()), amounts, ..Operation::default() })
    }

    fn may_hold(&self, contract: Address, [share, asset]: [Address; 2]) -> bool {
        share == contract && asset != contract
    }

    fn questions(&self, _: Option<B256>) -> Vec<Vec<u8>> {
        vec![assetCall::SELECTOR.into()]
    }

    fn identity(&self, contract: Address, answers: &[&[u8]]) -> Option<Identity> {
        let asset = assetCall::abi_decode_returns(answers[0]).ok()?;
        Some(Identity { tokens: [contract, asset], ..Identity::default() })
    }

    fn price(&self, state: &State) -> Option<f64> {
        ratio(read_wide(state, "assets")?, read_wide(state, "shares")?)
    }

    fn readable(&self, state: &State, tokens: &[Token]) -> Value {
        let amount = |id, index| units::amount(read_wide(state, id), tokens.get(index));
        json!({"shares": amount("shares", 0), "assets": amount("assets", 1)})
    }
}

/// Divides assets by shares, and prints the result in decimal, rounded down.
fn quotient(assets: U256, shares: U256) -> Option<String> {
    let one = U512::from(10u64.pow(DECIMALS as u32));
    let (whole, fraction) =
        (U512::from(assets) * one).checked_div(U512::from(shares))?.div_rem(one);
    Some(format!("{whole}.{:0DECIMALS$}", fraction.to::<u64>()))
}
