//! Morpho Blue's lending markets, which all live in one contract. A market's id is the hash of its
//! parameters. Events give only changes to its totals, so those of a market whose creation was not seen
//! come from storage changes or from a call.

use alloy_primitives::{Address, B256, U256, address, keccak256};
use alloy_sol_types::{SolCall, SolEvent, SolValue, sol};
use serde_json::{Value, json};

use crate::views::{
    family::{chains::*, *},
    log::Log,
    state::{State, read_wide, set, wide},
    tokens::Token,
    units,
};

sol! {
    struct Parameters { address loan; address collateral; address oracle; address irm; uint256 lltv; }

    event CreateMarket(bytes32 indexed id, Parameters parameters);
    event SetFee(bytes32 indexed id, uint256 fee);
    event AccrueInterest(bytes32 indexed id, uint256 rate, uint256 interest, uint256 fee_shares);
    event Supply(
        bytes32 indexed id, address indexed caller, address indexed owner, uint256 assets, uint256 shares
    );
    event Withdraw(
        bytes32 indexed id, address caller, address indexed owner, address indexed receiver,
        uint256 assets, uint256 shares
    );
    event Borrow(
        bytes32 indexed id, address caller, address indexed owner, address indexed receiver,
        uint256 assets, uint256 shares
    );
    event Repay(
        bytes32 indexed id, address indexed caller, address indexed owner, uint256 assets, uint256 shares
    );
    event Liquidate(
        bytes32 indexed id, address indexed caller, address indexed borrower, uint256 repaid_assets,
        uint256 repaid_shares, uint256 seized, uint256 bad_assets, uint256 bad_shares
    );

    function market(bytes32 id);
    function idToMarketParams(bytes32 id) returns (Parameters);
}

pub const FAMILY: &dyn Family = &Market;
/// Each total is kept in assets and in shares.
const SUPPLY: [&str; 2] = ["total_supply_assets", "total_supply_shares"];
const DEBT: [&str; 2] = ["total_borrow_assets", "total_borrow_shares"];
const FEE: &str = "interest_fee";
const RATE: &str = "borrow_rate";
const LLTV: &str = "lltv";
/// The slot of the contract's map from ids to markets.
const MARKETS: u8 = 3;
/// Rates and shares of one have this many decimals.
const WAD: u8 = 18;
const YEAR_SECONDS: f64 = 365.0 * 86_400.0;

const fn morpho(chain_ids: &'static [u64], address: Address) -> Deployment {
    Deployment::contract("Morpho Blue", chain_ids, address)
}

static ABOUT: About = About {
    name: "MorphoBlueMarket",
    slug: "morpho_blue",
    title: "Morpho Blue market",
    layout: Layout::Grid,
    fields: &[
        field(SUPPLY[0], "Supplied assets", Widget::Sparkline, "Supply"),
        field(SUPPLY[1], "Supply shares", Widget::FlashNumbers, "Supply"),
        field(DEBT[0], "Borrowed assets", Widget::Sparkline, "Debt"),
        field(DEBT[1], "Debt shares", Widget::FlashNumbers, "Debt"),
        field(RATE, "Borrow rate a second × 10¹⁸", Widget::FlashNumbers, "Interest"),
        field(FEE, "Share of interest taken as a fee × 10¹⁸", Widget::Text, "Interest"),
        field(LLTV, "Liquidation loan-to-value × 10¹⁸", Widget::Text, "Market"),
        address_field("oracle", "Oracle", "Market"),
        address_field("irm", "Interest rate model", "Market"),
    ],
    events: &[
        CreateMarket::SIGNATURE_HASH,
        SetFee::SIGNATURE_HASH,
        AccrueInterest::SIGNATURE_HASH,
        Supply::SIGNATURE_HASH,
        Withdraw::SIGNATURE_HASH,
        Borrow::SIGNATURE_HASH,
        Repay::SIGNATURE_HASH,
        Liquidate::SIGNATURE_HASH,
    ],
    deployments: &[
        morpho(&[ETHEREUM, BASE], address!("BBBBBbbBBb9cC5e90e3b3Af64bdAF62C37EEFFCb")),
        morpho(&[OPTIMISM], address!("ce95AfbB8EA029495c66020883F87aaE8864AF92")),
        morpho(&[BSC], address!("01b0Bd309AA75547f7a37Ad7B1219A898E67a83a")),
        morpho(&[POLYGON], address!("1bF0c2541F820E775182832f06c0B7Fc27A25f67")),
        morpho(&[ARBITRUM], address!("6c247b1F6182318877311737BaC0844bAa518F5e")),
    ],
};

struct Market;

impl Family for Market {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<AccrueInterest>()
            .or_else(|| log.name_if::<Supply>())
            .or_else(|| log.name_if::<Withdraw>())
            .or_else(|| log.name_if::<Borrow>())
            .or_else(|| log.name_if::<Repay>())
            .or_else(|| log.name_if::<Liquidate>())
            .or_else(|| log.name_if::<CreateMarket>())
            .or_else(|| log.name_if::<SetFee>())
    }

    fn market(&self, log: Log) -> Option<B256> {
        self.detects(log).map(|_| log.indexed(0).into())
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let mut operation = Operation::default();
        // The contract too stops at zero, when a repayment is rounded above the debt.
        let (add, take) = (U256::saturating_add, U256::saturating_sub);
        if let Some(CreateMarket { parameters, .. }) = log.decode() {
            set(state, [SUPPLY[0], SUPPLY[1], DEBT[0], DEBT[1], FEE].map(|id| (id, "0".into())));
            operation.identity = Some(identity(parameters));
            operation.is_initialization = true;
        } else if let Some(SetFee { fee, .. }) = log.decode() {
            set(state, [(FEE, wide(fee))]);
        } else if let Some(AccrueInterest { rate, interest, fee_shares, .. }) = log.decode() {
            set(state, [(RATE, wide(rate))]);
            change(state, SUPPLY, add, [interest, fee_shares]);
            change(state, DEBT, add, [interest, U256::ZERO]);
        } else if let Some(Supply { assets, shares, .. }) = log.decode() {
            operation.size = change(state, SUPPLY, add, [assets, shares]);
        } else if let Some(Withdraw { assets, shares, .. }) = log.decode() {
            operation.size = change(state, SUPPLY, take, [assets, shares]);
        } else if let Some(Borrow { assets, shares, .. }) = log.decode() {
            operation.size = change(state, DEBT, add, [assets, shares]);
        } else if let Some(Repay { assets, shares, .. }) = log.decode() {
            operation.size = change(state, DEBT, take, [assets, shares]);
        } else {
            let event = log.decode::<Liquidate>()?;
            operation.size = change(state, DEBT, take, [event.repaid_assets, event.repaid_shares]);
            change(state, DEBT, take, [event.bad_assets, event.bad_shares]);
            change(state, SUPPLY, take, [event.bad_assets, U256::ZERO]);
        }
        Some(operation)
    }

    fn stored_fields(&self, market: Option<B256>) -> Vec<StoredField> {
        let id = market.unwrap_or_default();
        let start = U256::from_be_bytes(keccak256((id, U256::from(MARKETS)).abi_encode()).0);
        // The struct has six members of 128 bits, two to a slot.
        let member = |(field, word): (&'static str, usize)| StoredField {
            id: field,
            slot: start.wrapping_add(U256::from(word / 2)),
            bits: word % 2 * 128..(word % 2 + 1) * 128,
            is_storage_only: false,
            getter: Some(Getter { input: marketCall { id }.abi_encode(), word }),
        };
        [(SUPPLY[0], 0), (SUPPLY[1], 1), (DEBT[0], 2), (DEBT[1], 3), (FEE, 5)].map(member).into()
    }

    fn questions(&self, market: Option<B256>) -> Vec<Vec<u8>> {
        vec![idToMarketParamsCall { id: market.unwrap_or_default() }.abi_encode()]
    }

    fn identity(&self, _: Address, answers: &[&[u8]]) -> Option<Identity> {
        idToMarketParamsCall::abi_decode_returns(answers[0]).ok().map(identity)
    }

    fn readable(&self, state: &State, tokens: &[Token]) -> Value {
        let number = |id| read_wide(state, id).map(f64::from);
        let share = |id| number(id).map(|it| it / 10f64.powi(WAD.into()));
        let utilization = number(DEBT[0])
            .zip(number(SUPPLY[0]))
            .map(|(debt, supply)| if supply > 0.0 { debt / supply } else { 0.0 });
        let borrow_apr = share(RATE).map(|rate| rate * YEAR_SECONDS);
        let supply_apr = || Some(borrow_apr? * utilization? * (1.0 - share(FEE)?).max(0.0));
        let decimal = |value: Option<f64>| units::rounded(value?, 0);
        json!({
            "supplied": units::amount(read_wide(state, SUPPLY[0]), tokens.first()),
            "borrowed": units::amount(read_wide(state, DEBT[0]), tokens.first()),
            "utilization": decimal(utilization),
            "lltv": read_wide(state, LLTV).map(|it| units::whole(it, WAD)),
            "supply_apr": decimal(supply_apr()),
            "borrow_apr": decimal(borrow_apr),
        })
    }
}

/// Changes a total where it is known, and returns the size of the change.
fn change(
    state: &mut State,
    total: [&str; 2],
    apply: fn(U256, U256) -> U256,
    amounts: [U256; 2],
) -> Option<f64> {
    for (id, amount) in total.into_iter().zip(amounts) {
        let now = read_wide(state, id).map(|before| wide(apply(before, amount)));
        set(state, [(id, now.into())]);
    }
    Some(amounts[0].into())
}

fn identity(parameters: Parameters) -> Identity {
    let hash = keccak256(parameters.abi_encode());
    let Parameters { loan, collateral, oracle, irm, lltv } = parameters;
    Identity {
        tokens: [loan, collateral],
        fee: None,
        qualifier: const_hex::encode_prefixed(&hash[..8]),
        hash,
        fields: vec![
            (LLTV, wide(lltv)),
            ("oracle", oracle.to_string().into()),
            ("irm", irm.to_string().into()),
        ],
    }
}
