//! Runs all the supervisor's rules on a virtual clock, with models in place of real processes.
//!
//! `world` runs the rules against the models in `processes`, and `observer` checks the `invariants` as it goes. `files`
//! draws configurations, and `faults` has the faults that are planted to test the observer. `script` has the
//! words for written timelines. The rest are tests. A fault that a random schedule finds is kept as a timeline, since a
//! seed loses its meaning when the generator changes.

mod combinations;
mod faults;
mod files;
mod invariants;
mod observations;
mod observer;
mod planted;
mod processes;
mod random;
mod repair;
mod rollouts;
mod script;
mod timelines;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// How many consecutive seeds share one result of `prepare`.
const SHARING: u64 = 10;

/// Runs `simulate` for `$SCHEDULES` seeds, starting at `$FIRST_SEED`. `prepare` returns the input that
/// several seeds share, and a text of that input to print on a failure.
fn run_schedules<T>(prepare: fn(&mut Rng) -> (T, String), simulate: fn(&T, u64)) {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (first, count) = (setting("FIRST_SEED", 0), setting("SCHEDULES", 3000));
    let mut prepared = None;
    for seed in first..first + count {
        prepared.take_if(|_| seed % SHARING == 0);
        let (shared, text) = prepared.get_or_insert_with(|| prepare(&mut Rng::with_seed(seed / SHARING)));
        assert!(catch_unwind(AssertUnwindSafe(|| simulate(shared, seed))).is_ok(), "FIRST_SEED={seed} fails on {text}");
    }
}
