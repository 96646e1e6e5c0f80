//! Feeds any bytes to the parsers that blocklog has written itself. Each target panics if one does, or
//! if its answer disagrees with another way of getting it. `tools/fuzz` drives them.

mod answers;
mod blocks;
mod requests;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Good inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[Target] = &[
    Target { name: "fire", run: blocks::fire, seeds: blocks::fire_seeds },
    Target { name: "dbin", run: blocks::dbin, seeds: blocks::dbin_seeds },
    Target { name: "payload", run: blocks::payload, seeds: blocks::payload_seeds },
    Target { name: "filters", run: blocks::filters, seeds: blocks::filter_seeds },
    Target { name: "answer", run: answers::answer, seeds: answers::answer_seeds },
    Target { name: "rlp", run: answers::rlp, seeds: answers::rlp_seeds },
    Target { name: "cursors", run: requests::cursors, seeds: requests::cursor_seeds },
    Target { name: "json", run: requests::json, seeds: requests::json_seeds },
    Target { name: "websocket", run: requests::websocket, seeds: requests::websocket_seeds },
];

fn texts(seeds: &[&str]) -> Vec<Vec<u8>> {
    seeds.iter().map(|seed| seed.as_bytes().to_vec()).collect()
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use super::TARGETS;

    #[test]
    fn what_fuzzing_found_and_seeded_changes_to_good_inputs_pass() {
        let mut random = fastrand::Rng::with_seed(1);
        for target in TARGETS {
            let found = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/found").join(target.name);
            for file in fs::read_dir(found).into_iter().flatten() {
                (target.run)(&fs::read(file.unwrap().path()).unwrap());
            }
            for seed in (target.seeds)() {
                (target.run)(&seed);
                for _ in 0..50 {
                    let mut changed = seed.clone();
                    changed[random.usize(..seed.len())] = random.u8(..);
                    (target.run)(&changed);
                    (target.run)(&seed[..random.usize(..seed.len())]);
                }
            }
        }
    }
}
