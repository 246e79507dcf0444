//! After a reload that repairs a file, all runs as if the file had been right from the start.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::faults::PlantedFault;
use super::invariants::Invariant::ReloadIsLikeAFreshStart;
use super::world::World;
use super::{pick, run_schedules};
use crate::api::JobState;
use crate::config::Config;
use crate::config::tests::load;
use crate::rules::job::{Input, Instruction};
use crate::rules::supervision::Scope;

const LONG_ENOUGH: Duration = Duration::from_secs(60);

/// A broken configuration, in which some programs fail or are switched off and the last jobs are missing, and its repaired version.
pub(super) fn random_files(rng: &mut Rng) -> ([Arc<Config>; 2], String) {
    let (mut files, mut is_server) = ([String::new(), String::new()], Vec::new());
    let (count, known) = (rng.usize(2..8), rng.usize(1..8));
    for index in 0..count {
        let mut waits = (0..index.min(3)).map(|_| rng.usize(..index)).collect::<Vec<_>>();
        waits.sort_unstable();
        waits.dedup();
        let mut wait = |source: usize| match is_server[source] {
            true => (source, pick(rng, &["started", "healthy"])),
            false => (source, pick(rng, &["started", "exitSuccess"])),
        };
        let mut waits: Vec<_> = waits.into_iter().map(&mut wait).collect();
        let when = waits.pop_if(|_| rng.u8(..3) == 0).map(|(source, event)| {
            format!("when: {{source: 'j{source}', once: '{event}', timeout: {}}},", pick(rng, &[0, 0, 20]))
        });
        let needs: String = waits.iter().map(|(source, state)| format!("j{source}: '{state}',")).collect();
        is_server.push(rng.bool());
        let kind = if is_server[index] { pick(rng, &["checks: {ttl: 9},", "deploy: {drain: 0},"]) } else { "" };
        // Only jobs missing from the broken file are essential. Any other could end the supervisor before the reload.
        let essential = index >= known && is_server[index];
        let keys = format!(
            "{}dependsOn: {{{needs}}}, {kind} replicas: {}, essential: {essential}",
            when.unwrap_or_default(),
            rng.u8(1..3)
        );
        let program = if is_server[index] { "serve" } else { "true" };
        let job = |program, switch| format!("{{name: 'j{index}', exec: '{program}', {keys}, {switch}}},\n");
        if index < known {
            let switch = pick(rng, &["", "", "", "", "autostart: false", "enabled: false"]);
            files[0] += &job(if rng.u8(..3) == 0 { "false" } else { program }, switch);
        }
        // Nothing depends on the last job, so it alone can be kept back without stalling others.
        let is_kept_back = index == count - 1 && !essential && rng.u8(..4) == 0;
        files[1] += &job(program, if is_kept_back { "autostart: false" } else { "" });
    }
    // `late` waits for a job's `timerExpired`, so that job times out where it would otherwise be blocked.
    let observer = format!(
        "{{name: 'late', exec: 'true', when: {{source: 'j{}', once: 'timerExpired'}}}}",
        rng.usize(..count.min(known))
    );
    let texts = files.map(|jobs| format!("{{jobs: [{{name: 'keep', exec: 'serve'}},\n{jobs}{observer}]}}"));
    (texts.each_ref().map(|text| Arc::new(load(text))), texts.join("\nand then\n"))
}

fn start(config: &Arc<Config>, seed: u64) -> World {
    let mut world = World::new(config.clone(), seed);
    (world.all_is_well, world.scheduler) = (true, Some(Rng::with_seed(seed)));
    world
}

pub(super) fn run([broken, right]: &[Arc<Config>; 2], seed: u64, fault: Option<PlantedFault>) -> World {
    let (mut world, mut fresh, rng) = (start(broken, seed), start(right, seed), &mut Rng::with_seed(seed));
    world.plant(fault);
    world.pass(Duration::from_millis(pick(rng, &[0, 50, 100, 250, 60_000])));
    let held = rng.usize(1..4 * world.jobs.len());
    let mut exempt = vec!["late".into()];
    if let Some(job) = world.jobs.get(held) {
        exempt.push(job.lifecycle().spec().name.clone());
        world.give(held, Input::Command(Instruction::Stop));
        world.pass(Duration::from_secs(1));
    }
    let scope = pick(rng, &[Scope::Changes, Scope::Changes, Scope::Everything]);
    world.reload(right.clone(), scope);
    world.pass(LONG_ENOUGH);
    fresh.pass(LONG_ENOUGH);
    exempt.truncate(if scope == Scope::Everything { 1 } else { 2 });

    let was_held = exempt.len() > 1;
    for spec in &right.jobs {
        if exempt.contains(&spec.name) || spec.sources().any(|source| exempt.contains(source)) {
            exempt.push(spec.name.clone());
            continue;
        }
        // An essential job that waits for the held job may reach its `when.timeout`, which ends the supervisor.
        if was_held && world.exit_code.is_some() {
            return world;
        }
        let view =
            |world: &World| world.named(&spec.name).filter(|_| world.exit_code.is_none()).map(|job| job.view(world));
        let (repaired, expected) = (view(&world), view(&fresh).unwrap());
        assert!(matches!(expected.state, JobState::Running | JobState::Finished | JobState::Stopped), "{expected:?}");
        let is_alike =
            repaired.as_ref().is_some_and(|view| (view.state, view.health) == (expected.state, expected.health));
        world.judge.require(ReloadIsLikeAFreshStart, is_alike, || format!("{repaired:?} is not {expected:?}"));
    }
    world.shut_down();
    world
}

#[test]
fn a_reload_that_repairs_everything_leaves_no_trace_of_the_fault() {
    run_schedules(random_files, |files, seed| drop(run(files, seed, None)));
}
