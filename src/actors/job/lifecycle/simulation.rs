//! Random configurations under random orders of exits, signals, results, timers, reloads and rollouts.
//!
//! `World` holds the invariants of each step, and this adds those of a whole run. `SCHEDULES` sets
//! how many run, and `FIRST_SEED` where they begin: a failure names its seed.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fastrand::Rng;

use super::world::World;
use super::*;
use crate::config::Config;
use crate::config::restart::{Limit, Mode, RestartPolicy};
use crate::config::tests::load;
use crate::health::Status;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Jobs name only earlier ones, so every file is valid.
fn random_job(rng: &mut Rng, index: usize) -> String {
    let events = [
        "started",
        "healthy",
        "unhealthy",
        "exitSuccess",
        "exitFailed",
        "stopping",
        "stopped",
        "failed",
        "timerExpired",
    ];
    let (when, repeats) = match rng.u8(..10) {
        0 => ("when: {interval: '700ms'},".to_owned(), true),
        1 => ("when: {source: 'SIGHUP'},".to_owned(), true),
        2 => ("when: {once: 'shutdown'},".to_owned(), false),
        3..8 if index > 0 => {
            let (key, timeout) = (pick(rng, &["once", "once", "each"]), pick(rng, &[0, 0, 2]));
            (
                format!(
                    "when: {{source: 'j{}', {key}: '{}', timeout: {timeout}}},",
                    rng.usize(..index),
                    pick(rng, &events)
                ),
                key == "each",
            )
        }
        _ => (String::new(), false),
    };
    let needs = if index > 0 && rng.u8(..3) == 0 {
        format!("dependsOn: {{j{}: '{}'}},", rng.usize(..index), pick(rng, &["started", "exitSuccess"]))
    } else {
        String::new()
    };
    let paced = "restart: {attempts: 2, interval: 5, delay: '100ms', maxDelay: 1";
    let restart = match rng.u8(..6) {
        0 if !repeats => "restarts: 'unlimited',".to_owned(),
        1 | 2 => format!("restarts: {},", rng.u8(..4)),
        3 => format!("{paced}, mode: '{}'}},", pick(rng, &["fail", "delay"])),
        _ => String::new(),
    };
    let deploys =
        ["", "", "deploy: {listen: 80, bootTimeout: 2, retries: 1, drain: 1},", "deploy: {bootTimeout: 2, drain: 1},"];
    let others = [
        pick(
            rng,
            &["", "checks: [{ttl: 9}],", "checks: [{ttl: 9, check_restart: {limit: 2, grace: '200ms'}}], port: 80,"],
        ),
        pick(rng, &["", "", "replicas: 2,", "replicas: 3,"]),
        pick(rng, &["", "", "", "timeout: 1,"]),
        pick(rng, &["", "", "stopTimeout: 1,"]),
        pick(rng, &["", "", "killTimeout: 3,", "killTimeout: 0,", "stopSignal: 'QUIT',", "shutdownDelay: '500ms',"]),
        if repeats { "" } else { pick(rng, &deploys) },
    ];
    format!("{{name: 'j{index}', exec: 'x', {when}{needs}{restart}{}}}", others.concat())
}

fn random_config(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let jobs: Vec<String> = (0..rng.usize(1..7)).map(|index| random_job(rng, index)).collect();
    format!("{{stopTimeout: {}, jobs: [\n{}\n]}}", pick(rng, &[-1, 2, 5, 5]), jobs.join(",\n"))
}

fn act(world: &mut World, rng: &mut Rng, by_hand: bool) {
    let job = rng.usize(..world.jobs.len());
    let instances = world.jobs[job].lifecycle.instances();
    let instance = instances[rng.usize(..instances.len())].id;
    match rng.u8(..if by_hand { 20 } else { 16 }) {
        0..3 => world.exit(job, instance, Exit::Code(pick(rng, &[0, 1])), rng.u8(..4) == 0),
        3..7 => world.check(
            job,
            instance,
            pick(rng, &[Status::Passing, Status::Passing, Status::Warning, Status::Critical]),
        ),
        7..10 => {
            let booting: Vec<InstanceId> = instances
                .iter()
                .filter(|instance| instance.spec.deploy.is_some() && !instance.ready)
                .map(|instance| instance.id)
                .collect();
            for id in booting {
                world.post(job, Input::Process(id, News::Listening));
                world.check(job, id, Status::Passing);
            }
        }
        10 => world.post(job, Input::Process(instance, News::Drained)),
        11 => world.publish("SIGHUP", EventKind::Signal),
        12 => world.post(job, Input::Maintenance(rng.u8(..4) == 0)),
        13..16 => world.pass(Duration::from_millis(pick(rng, &[0, 31, 400, 2500]))),
        16..19 => {
            let spec = world.jobs[job].lifecycle.spec().clone();
            let deploy = if spec.deploy.is_some() { Command::Deploy(spec) } else { Command::Start };
            let commands = [Command::Start, Command::Stop, Command::Restart, Command::Scale(rng.u32(1..4)), deploy];
            world.post(job, Input::Command(commands[rng.usize(..commands.len())].clone()));
        }
        _ => {
            let changed: Vec<usize> = (0..world.jobs.len()).filter(|_| rng.bool()).collect();
            world.reload(&changed);
        }
    }
    // Otherwise the next input queues behind this one, and races with what it causes.
    if rng.u8(..3) > 0 {
        world.pass(Duration::ZERO);
    }
}

fn simulate(config: &Config, seed: u64) {
    let (mut world, rng) = (World::new(config, seed), &mut Rng::with_seed(seed));
    let by_hand = rng.bool();
    for job in &mut world.jobs {
        job.starts_in = Duration::from_millis(pick(rng, &[0, 0, 25, 700]));
        job.obeys_after = pick(rng, &[Some(0), Some(0), Some(300), None]).map(Duration::from_millis);
        job.runs_for = pick(rng, &[None, None, Some((90, 1)), Some((400, 0)), Some((1500, 1))])
            .map(|(millis, code)| (Duration::from_millis(millis), code));
    }
    (0..rng.usize(..60)).for_each(|_| act(&mut world, rng, by_hand));

    // Where every process cooperates, only a wait that nothing ends could use up the window.
    world.pass(Duration::ZERO);
    let cooperative = rng.bool() && config.stop_timeout.as_secs() == 5;
    let is_in_the_way = |job: &super::world::ModelJob| {
        matches!(job.lifecycle.phase(), Phase::Stopping(..))
            || job.lifecycle.instances().iter().any(|instance| !instance.is_idle() && !instance.is_running())
    };
    let is_hook = |job: &super::world::ModelJob| {
        job.lifecycle.spec().trigger.topic().is_some_and(|topic| topic.kind == EventKind::Stopping)
            && !job.processes.is_empty()
    };
    let must_end_by_itself = cooperative && !world.jobs.iter().any(|job| is_in_the_way(job) || is_hook(job));
    for job in world.jobs.iter_mut().filter(|_| cooperative) {
        job.starts_in = Duration::ZERO;
        (job.obeys_after, job.runs_for) = (Some(Duration::ZERO), Some((Duration::from_millis(1), 0)));
    }
    assert!(!(world.shut_down() && must_end_by_itself), "the shutdown waited for something that never came");

    for job in world.jobs.iter().filter(|_| !by_hand) {
        let spec = job.lifecycle.spec();
        let (replicas, starts) = (spec.replicas as usize, job.spawns.len());
        match &spec.restart_policy(spec.checks.iter()) {
            RestartPolicy::Count(Limit::AtMost(limit)) if !spec.trigger.repeats() || spec.trigger.is_scheduled() => {
                assert!(starts <= replicas * (1 + *limit as usize), "{} started {starts} times", spec.name);
            }
            // A span of one interval touches at most two of the policy's own.
            RestartPolicy::Paced(pacing) if pacing.mode == Mode::Fail && !spec.trigger.repeats() => {
                let most = replicas * (2 * pacing.attempts as usize + 1);
                assert!(
                    job.spawns.windows(most + 1).all(|span| span[most] - span[0] >= pacing.interval.as_millis()),
                    "{} restarts too often",
                    spec.name
                );
            }
            RestartPolicy::Count(_) | RestartPolicy::Paced(_) => {}
        }
        assert!(job.times_of(EventKind::Stopped).len() <= 1, "{} stopped more than once", spec.name);
    }
}

#[test]
fn no_order_of_inputs_breaks_an_invariant() {
    const SCHEDULES_A_CONFIG: u64 = 10;
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (first, count) = (setting("FIRST_SEED", 0), setting("SCHEDULES", 5000));
    let mut loaded = None;
    for seed in first..first + count {
        loaded.take_if(|_| seed % SCHEDULES_A_CONFIG == 0);
        let text = || random_config(seed / SCHEDULES_A_CONFIG);
        let config = loaded.get_or_insert_with(|| load(&text()));
        assert!(
            catch_unwind(AssertUnwindSafe(|| simulate(config, seed))).is_ok(),
            "FIRST_SEED={seed} fails on {}",
            text()
        );
    }
}
