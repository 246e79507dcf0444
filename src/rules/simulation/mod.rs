//! The whole supervisor's rules on a virtual clock, among models of the processes.
//!
//! `world` runs them, and `observer` holds them to what must be true whatever the configuration and the order of
//! events. The other files are the tests.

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

/// How many schedules in a row share what is prepared for them.
const SHARING: u64 = 10;

/// Runs `SCHEDULES` of them from `FIRST_SEED` on. `prepare` gives what they share, and its text for a failure.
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
