//! Random configurations under random orders of exits, results, timers, commands, rollouts and reloads.

use std::time::Duration;

use fastrand::Rng;

use super::faults::PlantedFault;
use super::files::{RandomFiles, random_files};
use super::invariants::Invariant::{CommandIsAnswered, ShutdownIsPrompt};
use super::processes::Manners;
use super::world::{ModelJob, World};
use super::{pick, run_schedules};
use crate::config::blocks::trigger::Condition;
use crate::rules::job::{Input, Instruction, News, Phase};
use crate::rules::supervision::{Scope, SupervisionInput};
use crate::system::process::Exit;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Status;

/// Longer than all the deadlines that one rollout of the drawn files can meet, added up.
const LONGEST_COMMAND: Duration = Duration::from_secs(180);

fn act(world: &mut World, files: &RandomFiles, rng: &mut Rng, by_hand: bool) {
    let job = pick(rng, &world.in_force().map(|(position, _)| position).collect::<Vec<_>>());
    let lifecycle = world.jobs[job].lifecycle();
    let instance = lifecycle.instances()[rng.usize(..lifecycle.instances().len())].id;
    let (status, file) =
        (pick(rng, &[Status::Passing, Status::Passing, Status::Warning, Status::Critical]), pick(rng, &files.versions));
    match rng.u8(..if by_hand { 26 } else { 18 }) {
        0..3 => world.exit(job, instance, Exit::Code(pick(rng, &[0, 0, 1, 9])), rng.u8(..4) == 0),
        3..6 => world.check(job, instance, status),
        6 => world.check_one(job, instance, rng.usize(..), status),
        7..10 => {
            for booting in lifecycle.instances().iter().filter(|instance| !instance.is_ready()) {
                world.make_ready(job, booting.id);
            }
        }
        10 => world.post(job, Input::Process(instance, News::Drained)),
        11 => {
            world.publish("SIGHUP", EventKind::Signal);
            world.ring_cron();
        }
        12 => world.tell_supervisor(SupervisionInput::Maintenance(rng.u8(..4) == 0)),
        13 => world.post(job, Input::Attach(files.outside_checks.iter().filter(|_| rng.bool()).cloned().collect())),
        14..18 => world.pass(Duration::from_millis(pick(rng, &[0, 31, 400, 2500]))),
        18..24 => {
            let mut commands =
                vec![Instruction::Start, Instruction::Stop, Instruction::Restart, Instruction::Scale(rng.u32(1..4))];
            if lifecycle.spec().deploy.is_some() {
                let undo = pick(rng, &[Instruction::Cancel, Instruction::Rollback]);
                commands.extend([Instruction::Deploy(file.clone()), Instruction::Deploy(file), undo]);
            }
            world.post(job, Input::Command(pick(rng, &commands)));
        }
        _ => world.reload(file, pick(rng, &[Scope::Changes, Scope::Changes, Scope::Everything])),
    }
    // Usually let this input take full effect. The rest of the time, the next input races with its effects.
    if rng.u8(..3) > 0 {
        world.pass(Duration::ZERO);
    }
}

fn random_manners(rng: &mut Rng) -> Manners {
    let runs_for = pick(rng, &[None, None, None, Some((90, 1)), Some((400, 0)), Some((400, 0)), Some((1500, 3))]);
    Manners {
        starts_in: Duration::from_millis(pick(rng, &[0, 0, 25, 700])),
        is_missing: rng.u8(..16) == 0,
        obeys_after: pick(rng, &[Some(0), Some(0), Some(300), None]).map(Duration::from_millis),
        stop_code: pick(rng, &[None, Some(0), Some(0), Some(7)]),
        runs_for: runs_for.map(|(millis, code)| (Duration::from_millis(millis), code)),
    }
}

/// Lets time pass until every command has its answer and every rollout has ended. The one wait without a deadline is for
/// the process of a task, by a deploy or a restart, so those are made to end, well or badly.
fn await_answers(world: &mut World, rng: &mut Rng) {
    let (end, code) = (world.now + LONGEST_COMMAND, pick(rng, &[0, 1]));
    let is_open = |job: &ModelJob| !job.commands.is_empty() || job.lifecycle().is_rolling();
    world.pass(Duration::ZERO);
    while world.exit_code.is_none() && world.now < end && world.in_force().any(|(_, job)| is_open(job)) {
        world.pass(Duration::from_millis(1500));
        let restarting = || world.in_force().filter(|(_, job)| job.lifecycle().is_restart_pending());
        let is_awaited = |task: &ModelJob| {
            let mut needs = restarting().flat_map(|(_, job)| &job.lifecycle().spec().depends_on);
            needs.any(|needed| {
                needed.condition == Condition::ExitSuccess && needed.source == task.lifecycle().spec().name
            })
        };
        let tasks = world.in_force().filter(|(_, job)| job.seen.was_ever_rerun || is_awaited(job));
        let running = tasks.flat_map(|(position, job)| job.processes.living.keys().map(move |id| (position, *id)));
        for (job, instance) in running.collect::<Vec<_>>() {
            world.exit(job, instance, Exit::Code(code), false);
        }
    }
    for (_, job) in world.in_force() {
        world.judge.require(CommandIsAnswered, !is_open(job), || format!("{:?}", job.view(world)));
    }
}

pub(super) fn run(files: &RandomFiles, seed: u64, fault: Option<PlantedFault>) -> World {
    let (mut world, rng) = (World::new(files.versions[0].clone(), seed), &mut Rng::with_seed(seed));
    world.scheduler = Some(rng.fork());
    world.plant(fault);
    let by_hand = rng.u8(..4) > 0;
    for job in &mut world.jobs {
        job.processes.manners = random_manners(rng);
    }
    // Left to chance alone, few rollouts would get past their first batch.
    world.boots_well = rng.bool();
    for _ in 0..rng.usize(..60) {
        act(&mut world, files, rng, by_hand);
    }
    if rng.bool() {
        await_answers(&mut world, rng);
    }

    // If every process stops promptly, the shutdown can run out of time only by waiting for something that never comes.
    let cooperates = rng.bool() && !files.versions[0].stop_timeout.is_zero();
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
    let ran_out = world.shut_down();
    world.judge.require(ShutdownIsPrompt, !(ran_out && must_end_in_time), String::new);
    for job in world.jobs.iter().filter(|_| !by_hand) {
        world.observe_budget(job);
    }
    world
}

#[test]
fn no_order_of_inputs_breaks_an_invariant() {
    run_schedules(random_files, |files, seed| drop(run(files, seed, None)));
}
