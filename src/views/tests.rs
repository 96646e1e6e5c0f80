//! The scope and the count of addresses, by block time.

use std::sync::Arc;

use alloy_primitives::{Address, U256};

use super::{Settings, scope::InterestSet, universe};
use crate::store::{
    Store, Txn,
    kv::{ChainKey, Reason},
};

const CHAIN: ChainKey = ChainKey(0);
const HOUR: u64 = 3_600_000;

fn account(id: u64) -> Address {
    Address::from_word(U256::from(id).into())
}

fn with_txn(test: impl FnOnce(&mut Txn)) {
    let folder = tempfile::tempdir().unwrap();
    test(&mut Txn::new(Arc::new(Store::open(folder.path()).unwrap())));
}

#[test]
fn each_reason_is_dropped_when_its_score_falls_below_a_twentieth() {
    with_txn(|txn| {
        let mut scope = InterestSet::load(txn, CHAIN, &Settings::default()).unwrap();
        let reasons = [
            Reason::Discovered,
            Reason::HighCuriosity,
            Reason::RecentCounterparty,
            Reason::ProtocolContract,
        ];
        (1..).zip(reasons).for_each(|(id, reason)| scope.add(txn, account(id), reason, 0));
        scope.add(txn, account(3), Reason::Discovered, HOUR);
        for (hours, count) in [(2, 4), (3, 3), (9, 3), (10, 2), (95, 2), (97, 1), (100_000, 1)] {
            scope.trim(txn, hours * HOUR);
            assert_eq!(scope.count(), count, "after {hours} hours");
        }
    });
}

#[test]
fn a_full_scope_keeps_the_watch_list_and_leaves_room_beside_the_protocols() {
    with_txn(|txn| {
        let settings =
            Settings { scope_capacity: 6, targets: [account(99)].into(), ..Settings::default() };
        let mut scope = InterestSet::load(txn, CHAIN, &settings).unwrap();
        (1..=8).for_each(|id| scope.add(txn, account(id), Reason::ProtocolContract, id));
        (11..=12).for_each(|id| scope.add(txn, account(id), Reason::Discovered, id));
        scope.add(txn, account(13), Reason::RecentCounterparty, 0);
        scope.trim(txn, 20);
        let stored = InterestSet::load(txn, CHAIN, &settings).unwrap();
        let kept: Vec<_> = (0..100).filter(|id| stored.get(&account(*id)).is_some()).collect();
        assert_eq!(kept, [6, 7, 8, 12, 13, 99]);
    });
}

#[test]
fn the_estimate_covers_the_last_day() {
    with_txn(|txn| {
        universe::add(txn, CHAIN, 0, (0..50_000).map(account)).unwrap();
        universe::add(txn, CHAIN, 5 * HOUR, (49_900..50_200).map(account)).unwrap();
        for (hours, expected) in [(23, 50_200.0), (24, 300.0), (29, 0.0)] {
            let estimate = universe::estimate(txn, CHAIN, hours * HOUR).unwrap() as f64;
            assert!((estimate - expected).abs() <= expected * 0.07, "{estimate} for {expected}");
        }
    });
}
