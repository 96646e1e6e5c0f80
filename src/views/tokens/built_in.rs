//! The major tokens of the chains whose factories are built in.

use alloy_primitives::{Address, address};

use crate::views::family::chains::*;

/// A symbol, decimals and an address.
type Entry = (&'static str, u8, Address);

/// Returns a chain's own coin, then the token that wraps it, and then others.
pub fn of(chain_id: u64) -> &'static [Entry] {
    match chain_id {
        ETHEREUM => ON_ETHEREUM,
        OPTIMISM => ON_OPTIMISM,
        BSC => ON_BSC,
        POLYGON => ON_POLYGON,
        BASE => ON_BASE,
        ARBITRUM => ON_ARBITRUM,
        _ => &[],
    }
}

const ON_ETHEREUM: &[Entry] = &[
    ("ETH", 18, Address::ZERO),
    ("WETH", 18, address!("C02aaA39b223FE8D0A0e5C4F27eAD9083C756Cc2")),
    ("USDC", 6, address!("A0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48")),
    ("USDT", 6, address!("dAC17F958D2ee523a2206206994597C13D831ec7")),
    ("DAI", 18, address!("6B175474E89094C44Da98b954EedeAC495271d0F")),
    ("WBTC", 8, address!("2260FAC5E5542a773Aa44fBCfeDf7C193bc2C599")),
    ("cbBTC", 8, address!("cbB7C0000aB88B473b1f5aFd9ef808440eed33Bf")),
    ("cbETH", 18, address!("Be9895146f7AF43049ca1c1AE358B0541Ea49704")),
    ("wstETH", 18, address!("7f39C581F595B53c5cb19bD0b3f8dA6c935E2Ca0")),
    ("LINK", 18, address!("514910771AF9Ca656af840dff83E8264EcF986CA")),
    ("UNI", 18, address!("1f9840a85d5aF5bf1D1762F925BDADdC4201F984")),
    ("AAVE", 18, address!("7Fc66500c84A76Ad7e9c93437bFc5Ac33E2DDaE9")),
];

const ON_OPTIMISM: &[Entry] = &[
    ("ETH", 18, Address::ZERO),
    ("WETH", 18, address!("4200000000000000000000000000000000000006")),
    ("USDC", 6, address!("0b2C639c533813f4Aa9D7837CAf62653d097Ff85")),
    ("USDC.e", 6, address!("7F5c764cBc14f9669B88837ca1490cCa17c31607")),
    ("USDT", 6, address!("94b008aA00579c1307B0EF2c499aD98a8ce58e58")),
    ("DAI", 18, address!("DA10009cBd5D07dd0CeCc66161FC93D7c9000da1")),
    ("WBTC", 8, address!("68f180fcCe6836688e9084f035309E29Bf0A2095")),
    ("OP", 18, address!("4200000000000000000000000000000000000042")),
];

const ON_BSC: &[Entry] = &[
    ("BNB", 18, Address::ZERO),
    ("WBNB", 18, address!("bb4CdB9CBd36B01bD1cBaEBF2De08d9173bc095c")),
    ("USDT", 18, address!("55d398326f99059fF775485246999027B3197955")),
    ("USDC", 18, address!("8AC76a51cc950d9822D68b83fE1Ad97B32Cd580d")),
    ("BUSD", 18, address!("e9e7CEA3DedcA5984780Bafc599bD69ADd087D56")),
    ("ETH", 18, address!("2170Ed0880ac9A755fd29B2688956BD959F933F8")),
    ("BTCB", 18, address!("7130d2A12B9BCbFAe4f2634d864A1Ee1Ce3Ead9c")),
    ("CAKE", 18, address!("0E09FaBB73Bd3Ade0a17ECC321fD13a19e81cE82")),
];

const ON_POLYGON: &[Entry] = &[
    ("POL", 18, Address::ZERO),
    ("WMATIC", 18, address!("0d500B1d8E8eF31E21C99d1Db9A6444d3ADf1270")),
    ("USDC", 6, address!("3c499c542cEF5E3811e1192ce70d8cC03d5c3359")),
    ("USDC.e", 6, address!("2791Bca1f2de4661ED88A30C99A7a9449Aa84174")),
    ("USDT", 6, address!("c2132D05D31c914a87C6611C10748AEb04B58e8F")),
    ("DAI", 18, address!("8f3Cf7ad23Cd3CaDbD9735AFf958023239c6A063")),
    ("WETH", 18, address!("7ceB23fD6bC0adD59E62ac25578270cFf1b9f619")),
    ("WBTC", 8, address!("1BFD67037B42Cf73acF2047067bd4F2C47D9BfD6")),
];

const ON_BASE: &[Entry] = &[
    ("ETH", 18, Address::ZERO),
    ("WETH", 18, address!("4200000000000000000000000000000000000006")),
    ("USDC", 6, address!("833589fCD6eDb6E08f4c7C32D4f71b54bdA02913")),
    ("USDbC", 6, address!("d9aAEc86B65D86f6A7B5B1b0c42FFA531710b6CA")),
    ("DAI", 18, address!("50c5725949A6F0c72E6C4a641F24049A917DB0Cb")),
    ("cbBTC", 8, address!("cbB7C0000aB88B473b1f5aFd9ef808440eed33Bf")),
    ("cbETH", 18, address!("2Ae3F1Ec7F1F5012CFEab0185bfc7aa3cf0DEc22")),
];

const ON_ARBITRUM: &[Entry] = &[
    ("ETH", 18, Address::ZERO),
    ("WETH", 18, address!("82aF49447D8a07e3bd95BD0d56f35241523fBab1")),
    ("USDC", 6, address!("af88d065e77c8cC2239327C5EDb3A432268e5831")),
    ("USDC.e", 6, address!("FF970A61A04b1cA14834A43f5dE4533eBDDB5CC8")),
    ("USDT", 6, address!("Fd086bC7CD5C481DCC9C85ebE478A1C0b69FCbb9")),
    ("DAI", 18, address!("DA10009cBd5D07dd0CeCc66161FC93D7c9000da1")),
    ("WBTC", 8, address!("2f2a2543B76A4166549F7aaB2e75Bef0aefC5B0f")),
    ("ARB", 18, address!("912CE59144191C1204E64559FE8253a0e49E6548")),
];
