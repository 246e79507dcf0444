//! Random configurations under random orders of exits, results, timers, commands, rollouts and reloads.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::processes::Manners;
use super::world::{ModelJob, World};
use super::{SHARING, pick, run_schedules};
use crate::config::Config;
use crate::config::blocks::restart::{Limit, RestartMode, RestartPolicy};
use crate::config::tests::load;
use crate::rules::job::{Input, Instruction, News, Phase};
use crate::rules::supervision::{Scope, SupervisionInput};
use crate::system::process::Exit;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Status;

/// A job refers only to jobs with a lower index, so every generated file is valid.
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
        2 => (
            format!("when: {{once: '{}'}},", pick(rng, &["shutdown", "quit", "enterMaintenance", "exitMaintenance"])),
            false,
        ),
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
    let needs = if index > 0 && rng.u8(..5) < 2 {
        format!(
            "dependsOn: {{j{}: '{}'}},",
            rng.usize(..index),
            pick(rng, &["started", "started", "attempted", "exitSuccess"])
        )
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
    let steps = [
        pick(rng, &["listen: 80, retries: 1,", "listen: 80, mode: 'http', retries: 0,", ""]),
        pick(rng, &["", "proving: 1,"]),
        pick(rng, &["", "", "surge: 0,", "surge: 1,", "surge: 2,"]),
        pick(rng, &["", "before: ['migrate'],"]),
    ];
    let deploy = format!("deploy: {{bootTimeout: 2, drain: 1, {}}},", steps.concat());
    let others = [
        pick(
            rng,
            &[
                "",
                "checks: [{ttl: 9}],",
                "checks: [{ttl: 9, check_restart: {limit: 2, grace: '200ms'}}], port: 80,",
                "checks: [{ttl: 9}], port: 80, initial_status: 'passing',",
            ],
        ),
        pick(rng, &["", "", "replicas: 2,", "replicas: 3,"]),
        pick(rng, &["", "", "", "timeout: 1,"]),
        pick(rng, &["", "", "stopTimeout: 1,"]),
        pick(rng, &["", "", "", "", "", "", "essential: true,", "essential: 'onFailure',"]),
        pick(rng, &["", "", "killTimeout: 3,", "killTimeout: 0,", "stopSignal: 'QUIT',", "shutdownDelay: '500ms',"]),
        if repeats { "" } else { pick(rng, &["", &deploy]) },
    ];
    format!("{{name: 'j{index}', exec: 'x', {when}{needs}{restart}{}", others.concat())
}

/// Three versions of one file. In the later ones, jobs are changed, written anew, added or left out.
fn random_files(rng: &mut Rng) -> ([Arc<Config>; 3], String) {
    let stop_timeout = pick(rng, &[-1, 2, 5, 5]);
    let jobs: Vec<String> = (0..7).map(|index| random_job(rng, index)).collect();
    let migrate =
        pick(rng, &["", "essential: 'onFailure',", "when: {source: 'SIGHUP'},", "dependsOn: {j0: 'started'},"]);
    let texts = [0, 1, 2].map(|version| {
        let migrate = format!("{{name: 'migrate', exec: 'x', {migrate} env: {{VERSION: {}}}}}", version / 2);
        let count = rng.usize(2..=jobs.len());
        let vary = |(index, job): (usize, &String)| match rng.u8(..8) {
            0 => format!("{}}},\n", random_job(rng, index)),
            1..4 => format!("{job} env: {{VERSION: {version}}}}},\n"),
            _ => format!("{job}}},\n"),
        };
        format!(
            "{{stopTimeout: {stop_timeout}, jobs: [\n{}{migrate}]}}",
            jobs.iter().enumerate().take(count).map(vary).collect::<String>()
        )
    });
    (texts.each_ref().map(|text| Arc::new(load(text))), texts.join("\nor\n"))
}

fn act(world: &mut World, files: &[Arc<Config>], rng: &mut Rng, by_hand: bool) {
    let job = pick(rng, &world.in_force().map(|(position, _)| position).collect::<Vec<_>>());
    let lifecycle = world.jobs[job].lifecycle();
    let instance = lifecycle.instances()[rng.usize(..lifecycle.instances().len())].id;
    match rng.u8(..if by_hand { 22 } else { 16 }) {
        0..3 => world.exit(job, instance, Exit::Code(pick(rng, &[0, 1, 9])), rng.u8(..4) == 0),
        3..7 => world.check(
            job,
            instance,
            pick(rng, &[Status::Passing, Status::Passing, Status::Warning, Status::Critical]),
        ),
        7..10 => {
            for booting in lifecycle.instances().iter().filter(|instance| !instance.is_ready()) {
                world.make_ready(job, booting.id);
            }
        }
        10 => world.post(job, Input::Process(instance, News::Drained)),
        11 => world.publish("SIGHUP", EventKind::Signal),
        12 => world.tell_supervisor(SupervisionInput::Maintenance(rng.u8(..3) == 0)),
        13..16 => world.pass(Duration::from_millis(pick(rng, &[0, 31, 400, 2500]))),
        16..20 => {
            let deploy = Instruction::Deploy(files[rng.usize(..files.len())].clone());
            let commands = [
                Instruction::Start,
                Instruction::Stop,
                Instruction::Restart,
                Instruction::Scale(rng.u32(1..4)),
                deploy.clone(),
                deploy,
                if rng.bool() { Instruction::Cancel } else { Instruction::Rollback },
            ];
            world.post(job, Input::Command(commands[rng.usize(..commands.len())].clone()));
        }
        _ => world.reload(
            files[rng.usize(..files.len())].clone(),
            pick(rng, &[Scope::Changes, Scope::Changes, Scope::Everything]),
        ),
    }
    // Usually let this input take full effect. The rest of the time, the next input races with its effects.
    if rng.u8(..3) > 0 {
        world.pass(Duration::ZERO);
    }
}

fn random_manners(rng: &mut Rng) -> Manners {
    let runs_for = pick(rng, &[None, None, Some((90, 1)), Some((400, 0)), Some((1500, 3))]);
    Manners {
        starts_in: Duration::from_millis(pick(rng, &[0, 0, 25, 700])),
        obeys_after: pick(rng, &[Some(0), Some(0), Some(300), None]).map(Duration::from_millis),
        stop_code: pick(rng, &[None, Some(0), Some(0), Some(7)]),
        runs_for: runs_for.map(|(millis, code)| (Duration::from_millis(millis), code)),
    }
}

fn simulate(files: &[Arc<Config>; 3], seed: u64) {
    let (mut world, rng) = (World::new(files[0].clone(), seed), &mut Rng::with_seed(seed));
    world.scheduler = Some(rng.fork());
    let by_hand = rng.u8(..3) > 0;
    for job in &mut world.jobs {
        job.processes.manners = random_manners(rng);
    }
    // Left to chance alone, few rollouts would get past their first batch.
    world.boots_well = rng.u8(..3) == 0;
    for _ in 0..rng.usize(..60) {
        act(&mut world, files, rng, by_hand);
    }

    // If every process stops promptly, the shutdown can run out of time only by waiting for something that never comes.
    let cooperates = rng.bool() && !files[0].stop_timeout.is_zero();
    if cooperates {
        world.pass(Duration::ZERO);
    }
    let is_in_the_way = |job: &ModelJob| {
        let (lifecycle, is_hook) = (job.lifecycle(), job.lifecycle().spec().is_hook());
        matches!(lifecycle.phase(), Phase::Stopping(..))
            || lifecycle.instances().iter().any(|instance| !instance.is_idle() && (is_hook || !instance.is_running()))
    };
    let must_end_in_time = cooperates && world.supervision.is_steady() && !world.jobs.iter().any(is_in_the_way);
    for job in world.jobs.iter_mut().filter(|_| cooperates) {
        job.processes.manners = Manners { runs_for: Some((Duration::from_millis(1), 0)), ..Manners::PROMPT };
    }
    assert!(!(world.shut_down() && must_end_in_time), "the shutdown waited for something that never came");
    for job in world.jobs.iter().filter(|_| !by_hand) {
        assert_within_budget(job);
    }
}

fn assert_within_budget(job: &ModelJob) {
    let (spec, spawns) = (job.lifecycle().spec(), &job.seen.spawns);
    let (replicas, starts) = (spec.replicas as usize, spawns.len());
    match &spec.restart_policy(spec.checks.iter()) {
        RestartPolicy::Count(Limit::AtMost(limit)) if !spec.trigger.repeats() || spec.trigger.is_scheduled() => {
            assert!(starts <= replicas * (1 + *limit as usize), "{} started {starts} times", spec.name);
        }
        // Any span of one `interval` overlaps at most two of the intervals in which the policy counts attempts.
        RestartPolicy::Paced(pacing) if pacing.mode == RestartMode::Fail && !spec.trigger.repeats() => {
            let Limit::AtMost(attempts) = pacing.attempts else { return };
            let most = replicas * (2 * attempts as usize + 1);
            let is_paced = spawns.windows(most + 1).all(|span| span[most] - span[0] >= pacing.interval.as_millis());
            assert!(is_paced, "{} restarts too often", spec.name);
        }
        RestartPolicy::Count(_) | RestartPolicy::Paced(_) => {}
    }
    let stops = job.seen.times_of(EventKind::Stopped).len();
    assert!(stops <= 1 || spec.trigger.repeats(), "{} stopped {stops} times", spec.name);
}

#[test]
fn no_order_of_inputs_breaks_an_invariant() {
    run_schedules(random_files, simulate);
}

/// Replays seeds whose orders of events are too rare for the usual number of schedules: a switch of traffic in the step
/// that finds the old set unhealthy, a dependency that returns during a waiting job's deploy, a replica that gives up
/// with exit code 0, and shutdowns that interrupt the reload of a held job and of a job in mid-rollout.
#[test]
fn rare_orders_break_no_invariant() {
    for seed in [9412, 53025, 38481, 178336, 40508] {
        simulate(&random_files(&mut Rng::with_seed(seed / SHARING)).0, seed);
    }
}
