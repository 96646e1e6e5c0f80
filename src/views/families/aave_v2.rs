//! Aave V2 markets. They report their reserves with the same event as V3's, so one that is not built in
//! is told apart by its deposits, loans and repayments.

use alloy_primitives::{Address, address};
use alloy_sol_types::{SolEvent, sol};
use serde_json::Value;

use super::aave_v3::{self, Market as V3, ReserveDataUpdated};
use crate::views::{
    family::{chains::*, *},
    log::Log,
    state::State,
    tokens::Token,
};

sol! {
    event Deposit(
        address indexed reserve, address user, address indexed owner, uint256 amount,
        uint16 indexed referral
    );
    event Borrow(
        address indexed reserve, address user, address indexed owner, uint256 amount,
        uint256 rate_mode, uint256 rate, uint16 indexed referral
    );
    event Repay(address indexed reserve, address indexed user, address indexed payer, uint256 amount);
    event FlashLoan(
        address indexed target, address indexed initiator, address indexed asset, uint256 amount,
        uint256 premium, uint16 referral
    );
}

pub const FAMILY: &dyn Family = &Market;

const fn pool(chain_ids: &'static [u64], address: Address) -> Deployment {
    Deployment::contract("Aave V2", chain_ids, address)
}

static ABOUT: About = About {
    name: "AaveV2Market",
    slug: "aave_v2",
    title: "Aave V2 market",
    layout: Layout::Stacked,
    fields: &aave_v3::FIELDS,
    events: &[
        ReserveDataUpdated::SIGNATURE_HASH,
        Deposit::SIGNATURE_HASH,
        Borrow::SIGNATURE_HASH,
        Repay::SIGNATURE_HASH,
        FlashLoan::SIGNATURE_HASH,
    ],
    deployments: &[
        pool(&[ETHEREUM], address!("7d2768dE32b0b80b7a3454c06BdAc94A69DDc7A9")),
        pool(&[ETHEREUM], address!("7937D4799803FbBe595ed57278Bc4cA21f3bFfCB")),
        pool(&[POLYGON], address!("8dFf5E27EA6b7AC08EbFdf9eB090F32ee9a30fcf")),
    ],
};

struct Market;

impl Family for Market {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        V3.detects(log)
    }

    fn refines(&self) -> Option<&'static str> {
        Some(V3.about().name)
    }

    fn claims(&self, log: Log) -> bool {
        log.is::<Deposit>() || log.is::<Borrow>() || log.is::<Repay>() || log.is::<FlashLoan>()
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        V3.apply(log, state)
    }

    fn tokens(&self, state: &State) -> Vec<Address> {
        V3.tokens(state)
    }

    fn readable(&self, state: &State, tokens: &[Token]) -> Value {
        V3.readable(state, tokens)
    }
}
