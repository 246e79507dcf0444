//! Runs all the supervisor's rules on a virtual clock, with models in place of real processes.
//!
//! `world` runs the rules against the models in `processes`. `observer` asserts the invariants, and keeps its records
//! in `observations`. The other files are the tests.

mod observations;
mod observer;
mod processes;
mod random;
mod repair;
mod timelines;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// How many consecutive seeds share one result of `prepare`.
const SHARING: u64 = 10;

/// Runs `simulate` for `$SCHEDULES` seeds, starting at `$FIRST_SEED`. `prepare` returns the input that several seeds
/// share, and a text of that input to print on a failure.
fn run_schedules<T>(prepare: impl Fn(&mut Rng) -> (T, String), simulate: impl Fn(&T, u64)) {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (first, count) = (setting("FIRST_SEED", 0), setting("SCHEDULES", 3000));
    let mut prepared = None;
    for seed in first..first + count {
        prepared.take_if(|_| seed % SHARING == 0);
        let (shared, text) = prepared.get_or_insert_with(|| prepare(&mut Rng::with_seed(seed / SHARING)));
        assert!(catch_unwind(AssertUnwindSafe(|| simulate(shared, seed))).is_ok(), "FIRST_SEED={seed} fails on {text}");
    }
}
