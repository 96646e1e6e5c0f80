//! Uniswap V4 pools, which all live in one manager. A pool's id is the hash of its tokens, its fee, its
//! tick spacing and its hooks. The zero address stands for the chain's own coin.

use alloy_primitives::{Address, B256, I256, U256, address, keccak256};
use alloy_sol_types::{SolCall, SolEvent, SolValue, sol};

use super::uniswap_v3::{self, FEES, FIELDS, LIQUIDITY};
use crate::views::{
    family::{chains::*, *},
    log::Log,
    state::State,
};

sol! {
    event Initialize(
        bytes32 indexed id, address indexed currency0, address indexed currency1, uint24 fee,
        int24 tick_spacing, address hooks, uint160 sqrt_price_x96, int24 tick
    );
    event ModifyLiquidity(
        bytes32 indexed id, address indexed sender, int24 tick_lower, int24 tick_upper,
        int256 change, bytes32 salt
    );
    event Swap(
        bytes32 indexed id, address indexed sender, int128 amount0, int128 amount1,
        uint160 sqrt_price_x96, uint128 liquidity, int24 tick, uint24 fee
    );
    event Donate(bytes32 indexed id, address indexed sender, uint256 amount0, uint256 amount1);

    function extsload(bytes32 slot) returns (bytes32);
}

pub const FAMILY: &dyn Family = &Pool;
/// The slot of the manager's map from ids to pools.
const POOLS: u8 = 6;
/// With this in place of a fee, the hooks set one.
const DYNAMIC_FEE: u32 = 0x80_0000;
/// The usual fees, each with its tick spacing.
const TIERS: [(u32, i32); 4] = [(100, 1), (500, 10), (3000, 60), (10_000, 200)];

const fn manager(chain_ids: &'static [u64], address: Address) -> Deployment {
    Deployment::contract("Uniswap V4", chain_ids, address)
}

static ABOUT: About = About {
    name: "UniswapV4Pool",
    slug: "uniswap_v4",
    title: "Uniswap V4 pool",
    layout: Layout::Grid,
    fields: &{
        let [tick, price, liquidity, first, second] = FIELDS;
        let spacing = field("tick_spacing", "Tick spacing", Widget::Text, "Pool");
        [tick, price, liquidity, first, second, spacing, address_field("hooks", "Hooks", "Pool")]
    },
    events: &[
        Initialize::SIGNATURE_HASH,
        ModifyLiquidity::SIGNATURE_HASH,
        Swap::SIGNATURE_HASH,
        Donate::SIGNATURE_HASH,
    ],
    deployments: &[
        manager(&[ETHEREUM], address!("000000000004444c5dc75cB358380D2e3dE08A90")),
        manager(&[OPTIMISM], address!("9a13f98cb987694c9f086b1f5eb990eea8264ec3")),
        manager(&[BSC], address!("28e2ea090877bf75740558f6bfb36a5ffee9e9df")),
        manager(&[POLYGON], address!("67366782805870060151383f4bbff9dab53e5cd6")),
        manager(&[BASE], address!("498581ff718922c3f8e6a244956af099b2652b2b")),
        manager(&[ARBITRUM], address!("360e68faccca8ca495c1b759fd9eee466db9fb32")),
    ],
};

struct Pool;

impl Family for Pool {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<Swap>()
            .or_else(|| log.name_if::<ModifyLiquidity>())
            .or_else(|| log.name_if::<Initialize>())
            .or_else(|| log.name_if::<Donate>())
    }

    fn market(&self, log: Log) -> Option<B256> {
        self.detects(log).map(|_| log.indexed(0).into())
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        let mut operation = Operation::default();
        if let Some(event) = log.decode::<Initialize>() {
            uniswap_v3::initialize(state, log.data(3), log.data(4));
            let tokens = [event.currency0, event.currency1];
            let tier = (event.fee.to(), event.tick_spacing.as_i32());
            operation.identity = Some(identity(tokens, tier, event.hooks));
            operation.is_initialization = true;
        } else if log.is::<Swap>() {
            operation = uniswap_v3::swap(log, state);
            // Here the amounts are what the trader gained, and not the pool.
            operation.sells_first = Some(I256::from_raw(log.data(0)).is_negative());
        } else if let Some(ModifyLiquidity { change, .. }) = log.decode() {
            let apply = if change.is_negative() { U256::checked_sub } else { U256::checked_add };
            let ticks = [log.data(0), log.data(1)];
            uniswap_v3::change_liquidity(state, ticks, |it| apply(it, change.unsigned_abs()));
        } else if log.is::<Donate>() {
            operation.changes_storage_only = true;
        } else {
            return None;
        }
        Some(operation)
    }

    fn stored_fields(&self, market: Option<B256>) -> Vec<StoredField> {
        let start = keccak256((market.unwrap_or_default(), U256::from(POOLS)).abi_encode());
        let at = |id, offset: u8, bits, is_storage_only| {
            let slot = U256::from_be_bytes(start.0).wrapping_add(U256::from(offset));
            let getter = Getter { input: extsloadCall { slot: slot.into() }.abi_encode(), word: 0 };
            StoredField { id, slot, bits, is_storage_only, getter: Some(getter) }
        };
        vec![
            at(FEES[0], 1, 0..256, true),
            at(FEES[1], 2, 0..256, true),
            at(LIQUIDITY, 3, 0..128, false),
        ]
    }

    fn candidates(&self, tokens: [Address; 2]) -> Vec<Identity> {
        TIERS.map(|tier| identity(tokens, tier, Address::ZERO)).into()
    }

    fn holds_coin(&self) -> bool {
        true
    }

    fn price(&self, state: &State) -> Option<f64> {
        uniswap_v3::Pool.price(state)
    }
}

fn identity(tokens: [Address; 2], tier: (u32, i32), hooks: Address) -> Identity {
    let (fee, spacing) = tier;
    let hash = keccak256((tokens[0], tokens[1], fee, spacing, hooks).abi_encode());
    let fee = Some(fee).filter(|fee| *fee != DYNAMIC_FEE);
    let mut qualifier = fee.map_or("dynamic".to_owned(), |fee| fee.to_string());
    if !(hooks.is_zero() && TIERS.contains(&tier)) {
        qualifier = format!("{qualifier}_{}", const_hex::encode_prefixed(&hash[..8]));
    }
    // Most identities are guesses with no hooks, and a checksum costs as much as the guess itself.
    let hooks = if hooks.is_zero() { const_hex::encode_prefixed(hooks) } else { hooks.to_string() };
    let fields = vec![("tick_spacing", spacing.into()), ("hooks", hooks.into())];
    Identity { tokens, fee, qualifier, hash, fields }
}
