//! PancakeSwap V3 pools. They are Uniswap V3's, but their `Swap` ends with the protocol's fees, and
//! their first struct takes two slots of storage, which moves all that follows.

use alloy_primitives::{Address, B256, address, b256};
use alloy_sol_types::sol;

use super::uniswap_v3::{self, Initialize, Pool as Uniswap};
use crate::views::{
    family::{chains::*, *},
    log::Log,
    state::State,
};

sol! {
    event Swap(
        address indexed sender, address indexed recipient, int256 amount0, int256 amount1,
        uint160 sqrt_price_x96, uint128 liquidity, int24 tick,
        uint128 protocol_fees0, uint128 protocol_fees1
    );
    event SetFeeProtocol(uint32 before0, uint32 before1, uint32 now0, uint32 now1);
    event SetLmPoolEvent(address pool);
}

pub const FAMILY: &dyn Family = &Pool;
const FEE_TIERS: [u32; 4] = [100, 500, 2500, 10_000];

static ABOUT: About = About {
    name: "PancakeV3Pool",
    slug: "pancakeswap_v3",
    title: "PancakeSwap V3 pool",
    layout: Layout::Grid,
    fields: &uniswap_v3::FIELDS,
    events: &[],
    deployments: &[Deployment::factory(
        "PancakeSwap V3",
        &[ETHEREUM, BSC, BASE, ARBITRUM],
        address!("0BFbCF9fa4f9C56B0F40a671Ad40E0805A091865"),
        Code {
            deployer: Some(address!("41ff9AA7e16B8B1a8a8dc4f0eFacd93D02d071c9")),
            hash: b256!("6ce8eb472fa82df5469c6ab6d485f17c3ad13c8cd7af59b3d4a8026c5ce0f7e2"),
            fee: None,
        },
    )],
};

struct Pool;

impl Family for Pool {
    fn about(&self) -> &'static About {
        &ABOUT
    }

    fn detects(&self, log: Log) -> Option<&'static str> {
        log.name_if::<Initialize>().or_else(|| log.name_if::<Swap>())
    }

    fn created(&self, log: Log) -> Option<Created> {
        Uniswap.created(log)
    }

    fn refines(&self) -> Option<&'static str> {
        Some(Uniswap.about().name)
    }

    fn claims(&self, log: Log) -> bool {
        log.is::<Swap>() || log.is::<SetFeeProtocol>() || log.is::<SetLmPoolEvent>()
    }

    fn apply(&self, log: Log, state: &mut State) -> Option<Operation> {
        if log.is::<Swap>() {
            Some(uniswap_v3::swap(log, state))
        } else {
            Uniswap.apply(log, state)
        }
    }

    fn is_foreign(&self, log: Log) -> bool {
        Uniswap.is_foreign(log) && !self.claims(log)
    }

    fn stored_fields(&self, _: Option<B256>) -> Vec<StoredField> {
        uniswap_v3::stored_fields(2, 5)
    }

    fn candidates(&self, tokens: [Address; 2]) -> Vec<Identity> {
        FEE_TIERS.map(|fee| uniswap_v3::identity(tokens, fee)).into()
    }

    fn questions(&self, market: Option<B256>) -> Vec<Vec<u8>> {
        Uniswap.questions(market)
    }

    fn identity(&self, contract: Address, answers: &[&[u8]]) -> Option<Identity> {
        Uniswap.identity(contract, answers)
    }

    fn price(&self, state: &State) -> Option<f64> {
        Uniswap.price(state)
    }
}
