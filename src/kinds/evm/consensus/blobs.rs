//! Computes the price of blob gas, which a receipt's encoding leaves out.

use alloy_primitives::U256;

use crate::kinds::evm::pb;

const CANCUN_FRACTION: u64 = 3_338_477;
const PRAGUE_FRACTION: u64 = 5_007_716;
/// The fractions of the forks that change only the blob parameters.
const BPO_FRACTIONS: [u64; 2] = [8_346_193, 11_684_671];

/// Returns when each of those forks took effect. A header does not show them, so this is the one
/// thing that has to be known of a network.
fn bpo_times(chain_id: u64) -> Option<[i64; 2]> {
    match chain_id {
        1 => Some([1_765_290_071, 1_767_747_671]),
        17_000 => Some([1_759_800_000, 1_760_389_824]),
        560_048 => Some([1_762_365_720, 1_762_955_544]),
        11_155_111 => Some([1_761_017_184, 1_761_607_008]),
        _ => None,
    }
}

/// Returns `None` if the header has no excess blob gas, or so much that the price overflows.
pub fn blob_price(header: &pb::BlockHeader, chain_id: Option<u64>) -> Option<U256> {
    let seconds = header.timestamp?.seconds;
    let forks = chain_id.and_then(bpo_times).into_iter().flatten().zip(BPO_FRACTIONS);
    let by_fields = if header.requests_hash.is_some() { PRAGUE_FRACTION } else { CANCUN_FRACTION };
    let fraction =
        forks.take_while(|(time, _)| *time <= seconds).last().map_or(by_fields, |(_, it)| it);

    // EIP-4844 defines the price by this series for e^(excess / fraction).
    let excess = U256::from(header.excess_blob_gas?);
    let fraction = U256::from(fraction);
    let mut sum = U256::ZERO;
    let mut term = fraction;
    let mut divisor = fraction;
    while !term.is_zero() {
        sum = sum.checked_add(term)?;
        term = term.checked_mul(excess)? / divisor;
        divisor += fraction;
    }
    Some(sum / fraction)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kinds::evm::base::time;

    #[test]
    fn the_price_follows_the_fraction_of_its_fork() {
        let price = |seconds, is_prague: bool, excess| {
            let header = pb::BlockHeader {
                timestamp: Some(time(seconds)),
                requests_hash: is_prague.then(Default::default),
                excess_blob_gas: Some(excess),
                ..Default::default()
            };
            blob_price(&header, Some(1)).map(|price| price.to::<u64>())
        };
        // Ten times a fraction gives e^10 under that fork alone.
        let forks =
            [(0, false), (1_765_290_070, true), (1_765_290_071, true), (1_767_747_671, true)];
        for ((seconds, is_prague), excess) in
            forks.into_iter().zip([33384770, 50077160, 83461930, 116846710])
        {
            assert_eq!(price(seconds, is_prague, excess), Some(22026));
        }
        assert_eq!([price(0, false, 0), price(0, false, u64::MAX)], [Some(1), None]);
    }
}
