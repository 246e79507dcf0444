//! The rules of a job's life, one timeline at a time. Times are in milliseconds.

use std::sync::Arc;
use std::time::{Duration, Instant};

use libc::{SIGKILL, SIGQUIT, SIGTERM};

use super::script::{ms, world};
use super::world::World;
use crate::config::tests::load;
use crate::rules::cadence::{Cadence, Weight};
use crate::rules::job::{Closing, Effect, Input, InstanceId, Instruction, Lifecycle, News, Timer, Wait, Wiring};
use crate::system::process::Exit;
use crate::vocabulary::event::EventKind::{
    self, Deployed, ExitFailed, Failed, Healthy, Stopped, Stopping, TimerExpired, Unhealthy,
};
use crate::vocabulary::health::Status;
use crate::vocabulary::status::{Grade, Outlook};

const FIRST: InstanceId = InstanceId(0);

/// The `Wiring` of a job that has no relation to any other.
fn unwired(stop_timeout: Duration) -> Wiring {
    Wiring {
        stop_timeout,
        waits_on_outside: false,
        timeout_observed: false,
        begins_for_deploy: false,
        begins_unprepared: false,
        longest_stopping_hook: None,
    }
}

fn gaps(times: &[u128]) -> Vec<u128> {
    times.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

#[test]
fn a_crash_loop_pauses_from_its_third_failure_and_up_to_two_seconds() {
    let mut world = world(&["name: 'a', restarts: 'unlimited'"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(1), 1));
    world.pass(ms(8000));
    assert_eq!(gaps(&world.jobs[0].seen.spawns), [1, 1, 101, 201, 401, 801, 1601, 2001, 2001]);
    assert!(!world.shut_down());
}

#[test]
fn three_restarts_make_four_starts_and_one_stop() {
    let mut world = world(&["name: 'a', restarts: 3"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(50), 9));
    world.pass(ms(60_000));
    let job = &world.jobs[0];
    assert_eq!((job.seen.spawns.len(), job.seen.times_of(Failed).len(), job.seen.times_of(Stopped).len()), (4, 1, 1));
    assert_eq!(
        job.member.status().outlook.ending().map(|ending| (ending.code, ending.grade)),
        Some((Some(9), Grade::Failure))
    );
    assert!(world.exit_code.is_some());
}

#[test]
fn an_interval_job_runs_at_startup_and_its_count_limits_the_runs() {
    let mut world = world(&["name: 'a', restarts: 3, when: {interval: '5s'}"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(10), 0));
    world.pass(ms(60_000));
    assert_eq!(world.jobs[0].seen.spawns, [0, 5000, 10_000, 15_000]);
    assert!(world.exit_code.is_some());
}

#[test]
fn triggers_during_a_run_merge_into_one_more() {
    let mut world = world(&["name: 'a', when: {source: 'SIGHUP'}"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(100), 0));
    for _ in 0..5 {
        world.publish("SIGHUP", EventKind::Signal);
        world.pass(ms(10));
    }
    world.pass(ms(1000));
    assert_eq!(world.jobs[0].seen.spawns, [0, 100]);
}

#[test]
fn a_restart_waits_until_the_old_group_is_gone() {
    let mut world = world(&["name: 'a', restarts: 1, killTimeout: 2"]);
    world.jobs[0].processes.manners.obeys_after = None;
    world.pass(ms(1000));
    world.exit(0, FIRST, Exit::Code(1), true);
    world.pass(ms(9000));
    assert_eq!(world.jobs[0].seen.signals, [(1000, SIGTERM), (3000, SIGKILL)]);
    assert_eq!((world.jobs[0].seen.times_of(ExitFailed), &world.jobs[0].seen.spawns[..]), (vec![1000], &[0, 3000][..]));
}

#[test]
fn the_wait_for_a_trigger_times_out_only_if_it_never_came() {
    let waiter = |name| {
        format!("name: '{name}', when: {{source: 'SIG{}', timeout: 1}}", if name == "early" { "HUP" } else { "USR2" })
    };
    let mut world = world(&[&waiter("early"), &waiter("never")]);
    world.pass(ms(100));
    world.publish("SIGHUP", EventKind::Signal);
    world.pass(ms(5000));
    assert!(world.jobs[0].seen.times_of(TimerExpired).is_empty() && world.jobs[0].seen.signals.is_empty());
    assert_eq!((world.jobs[1].seen.times_of(TimerExpired), world.jobs[1].seen.spawns.len()), (vec![1000], 0));
}

#[test]
fn a_failure_strands_the_whole_chain_behind_it() {
    let mut world = world(&[
        "name: 'a'",
        "name: 'b', dependsOn: {a: 'exitSuccess'}",
        "name: 'c', when: {source: 'b', once: 'started'}",
    ]);
    world.jobs[0].processes.manners.runs_for = Some((ms(5), 1));
    world.pass(ms(10));
    assert!(world.exit_code.is_some());
    assert!(
        world.jobs[1..].iter().all(
            |job| matches!(job.member.status().outlook, Outlook::Blocked(ending) if ending.grade == Grade::Failure)
        )
    );
}

#[test]
fn a_stop_goes_dependents_hooks_delay_signal_stopped_hooks() {
    let mut world = world(&[
        "name: 'db', shutdownDelay: '300ms', stopSignal: 'QUIT'",
        "name: 'app', dependsOn: {db: 'started'}",
        "name: 'before', when: {source: 'db', once: 'stopping'}",
        "name: 'after', when: {source: 'db', once: 'stopped'}",
    ]);
    (world.jobs[0].processes.manners.obeys_after, world.jobs[1].processes.manners.obeys_after) =
        (Some(ms(40)), Some(ms(2000)));
    (world.jobs[2].processes.manners.runs_for, world.jobs[3].processes.manners.runs_for) =
        (Some((ms(500), 0)), Some((ms(7), 0)));
    world.pass(ms(0));
    assert!(!world.shut_down());
    assert_eq!((world.jobs[0].seen.times_of(Stopping), &world.jobs[2].seen.spawns[..]), (vec![2000], &[2000][..]));
    assert_eq!(
        (&world.jobs[0].seen.signals[..], &world.jobs[3].seen.spawns[..]),
        (&[(2800, SIGQUIT)][..], &[2840][..])
    );
    assert_eq!(world.millis(), 2847);
}

#[test]
fn a_process_whose_start_is_reported_during_a_shutdown_waits_for_the_catalog() {
    let config = load("{jobs: [{name: 'agent', exec: 'x'}]}");
    let wiring = unwired(config.stop_timeout);
    let (mut lifecycle, now) = (Lifecycle::new(config.jobs[0].clone(), wiring, 7, Instant::now()), Instant::now());
    let closing = Closing { is_shutdown: true, ..Closing::for_reload(now, now) };
    for input in [Input::Begin { is_held: false }, Input::Close(closing), Input::Released(Wait::Hooks)] {
        lifecycle.step(input, now);
    }
    let mut signals = |news| {
        let effects = lifecycle.step(Input::Process(FIRST, news), now);
        effects.iter().any(|effect| matches!(effect, Effect::Signal(..)))
    };
    assert!(!signals(News::Spawned { pid: 1 }));
    assert!(signals(News::Withdrawn));
}

#[test]
fn a_time_that_a_job_sets_outlasts_the_window_and_delays_no_other_kill() {
    let mut world = world(&["name: 'slow', killTimeout: 20", "name: 'deaf'"]);
    (world.jobs[0].processes.manners.obeys_after, world.jobs[1].processes.manners.obeys_after) =
        (Some(ms(19_000)), None);
    world.pass(ms(0));
    assert!(!world.shut_down());
    assert_eq!(world.jobs[0].seen.signals, [(0, SIGTERM)]);
    assert_eq!(world.jobs[1].seen.signals, [(0, SIGTERM), (5000, SIGKILL)]);
}

#[test]
fn each_job_of_a_chain_gets_its_signal_and_its_whole_time_however_long_a_hook_takes() {
    let mut world = world(&[
        "name: 'db'",
        "name: 'app', dependsOn: {db: 'started'}",
        "name: 'hook', when: {source: 'app', once: 'stopping'}",
    ]);
    for job in world.jobs.iter_mut() {
        job.processes.manners.obeys_after = None;
    }
    world.pass(ms(0));
    assert!(!world.shut_down());
    assert_eq!(world.jobs[1].seen.signals, [(5000, SIGTERM), (10_000, SIGKILL)]);
    assert_eq!(world.jobs[0].seen.signals, [(10_000, SIGTERM), (15_000, SIGKILL)]);
    assert_eq!(world.jobs[2].seen.signals, [(17_000, SIGTERM), (22_000, SIGKILL)]);
}

#[test]
fn a_group_whose_leader_has_obeyed_gets_nothing_more_until_its_time_is_up() {
    let mut world = world(&["name: 'a', stopSignal: 'QUIT', killTimeout: 3"]);
    world.jobs[0].processes.manners.obeys_after = None;
    world.pass(ms(0));
    world.give(0, Input::Command(Instruction::Stop));
    world.exit(0, FIRST, Exit::Signal(SIGQUIT as u8), true);
    world.pass(ms(9000));
    assert_eq!(world.jobs[0].seen.signals, [(0, SIGQUIT), (3000, SIGKILL)]);
}

#[test]
fn a_spent_interval_is_waited_out_in_delay_mode() {
    let mut world = world(&["name: 'a', restart: {attempts: 1, interval: '1m', delay: '4s', mode: 'delay'}"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(1000), 1));
    world.pass(ms(70_000));
    let spawns = &world.jobs[0].seen.spawns;
    assert!((5000..=6000).contains(&spawns[1]) && spawns[2] == 61_000 && spawns.len() == 4, "{spawns:?}");
}

#[test]
fn a_delay_doubles_to_its_cap_and_a_stable_run_resets_it() {
    let mut world = world(&["name: 'a', restart: {attempts: 99, delay: '1s', maxDelay: '4s'}"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(0), 1));
    world.pass(ms(7000));
    world.jobs[0].processes.manners.runs_for = Some((ms(20_000), 1));
    world.pass(ms(26_000));
    let waits = gaps(&world.jobs[0].seen.spawns);
    let within_jitter = |(wait, least): (&u128, u128)| (least..=least + 1000.min(least / 4) + 1).contains(wait);
    assert!(waits.len() == 4 && waits.iter().zip([1000, 2000, 4000, 21_000]).all(within_jitter), "{waits:?}");
}

/// Nomad's example: nothing is probed for 90 s, the check then has 180 s to pass, each restart comes
/// 10 s after the stop, and the task fails once its attempts are spent.
#[test]
fn the_mysql_timeline_of_check_restart_holds() {
    let mut world = world(&["name: 'mysql', restart: {attempts: 3, delay: '10s', interval: '30m', mode: 'fail'},
        checks: [{args: 'check', interval: '60s', check_restart: {limit: 3, grace: '90s'}}]"]);
    world.pass(ms(0));
    let mut first_probes = Vec::new();
    while world.exit_code.is_none() {
        let instance = &world.jobs[0].lifecycle().instances()[0];
        let mut cadence = Cadence::new(
            ms(60_000),
            instance.since.unwrap() + instance.checks[0].spec.grace(),
            Some(Duration::ZERO),
            0,
            world.start,
        );
        first_probes.push((cadence.due() - world.start).as_millis());
        while world.jobs[0].lifecycle().instances()[0].is_running() {
            world.pass(cadence.due() - world.now);
            if cadence.finished(Status::Critical, world.now) == Weight::Counted {
                world.check(0, FIRST, Status::Critical);
                world.pass(ms(0));
            }
        }
        world.pass(ms(13_000));
    }
    let job = &world.jobs[0];
    assert_eq!((job.seen.spawns.len(), job.seen.times_of(Failed).len()), (4, 1));
    for ((start, probe), (stop, signal)) in job.seen.spawns.iter().zip(first_probes).zip(&job.seen.signals) {
        assert_eq!((probe - start, stop - probe, *signal), (90_000, 180_000, SIGTERM));
    }
    assert!(
        job.seen
            .signals
            .iter()
            .zip(&job.seen.spawns[1..])
            .all(|((stop, _), start)| (10_000..=12_500).contains(&(start - stop)))
    );
}

#[test]
fn one_pass_resets_the_count_and_warnings_can_be_ignored() {
    let mut world =
        world(&["name: 'a', checks: [{ttl: 9, check_restart: {limit: 2, grace: 0, ignore_warnings: true}}]"]);
    for status in
        [Status::Critical, Status::Passing, Status::Critical, Status::Warning, Status::Critical, Status::Critical]
    {
        world.pass(ms(100));
        world.check(0, FIRST, status);
        world.pass(ms(0));
    }
    assert_eq!(world.jobs[0].seen.signals, [(600, SIGTERM)]);
}

#[test]
fn replicas_are_healthy_once_all_have_been_and_while_any_is() {
    let mut world = world(&["name: 'a', replicas: 2, checks: [{ttl: 9}]"]);
    for (instance, status) in [(0, Status::Passing), (1, Status::Passing), (0, Status::Critical), (1, Status::Critical)]
    {
        world.pass(ms(100));
        world.check(0, InstanceId(instance), status);
        world.pass(ms(0));
    }
    assert_eq!((world.jobs[0].seen.times_of(Healthy), world.jobs[0].seen.times_of(Unhealthy)), (vec![200], vec![400]));
}

fn serving_world() -> World {
    let mut world = world(&["name: 'web', replicas: 2, deploy: {listen: 80, bootTimeout: 3, retries: 2}"]);
    world.pass(ms(0));
    for id in [0, 1] {
        world.give(0, Input::Process(InstanceId(id), News::Listening));
    }
    world
}

fn with_traffic(world: &World) -> Vec<u32> {
    world.jobs[0]
        .lifecycle()
        .instances()
        .iter()
        .filter(|instance| instance.takes_traffic())
        .map(|instance| instance.id.0)
        .collect()
}

#[test]
fn traffic_switches_only_when_the_whole_new_set_is_ready_and_the_old_one_drains() {
    let mut world = serving_world();
    world.give(0, Input::Command(Instruction::Restart));
    world.give(0, Input::Process(InstanceId(2), News::Listening));
    world.give(0, Input::Command(Instruction::Scale(5)));
    assert_eq!((with_traffic(&world), world.jobs[0].seen.refusals.len()), (vec![0, 1], 1));
    world.pass(ms(1000));
    world.give(0, Input::Process(InstanceId(3), News::Listening));
    assert_eq!((with_traffic(&world), world.jobs[0].seen.times_of(Deployed)), (vec![2, 3], vec![1000]));
    world.pass(ms(200));
    world.give(0, Input::Process(FIRST, News::Drained));
    world.pass(ms(9000));
    assert_eq!(world.jobs[0].seen.signals, [(1200, SIGTERM), (6000, SIGTERM)]);
    assert_eq!(world.jobs[0].seen.rollouts, [Ok(())]);
}

#[test]
fn a_deploy_is_given_up_at_its_first_failure_and_a_restart_after_its_retries() {
    for (is_deploy, boots) in [(true, 1), (false, 3)] {
        let mut world = serving_world();
        let config = Arc::new(world.supervision.config().clone());
        world.give(0, Input::Command(if is_deploy { Instruction::Deploy(config) } else { Instruction::Restart }));
        world.pass(ms(60_000));
        assert_eq!((with_traffic(&world), world.jobs[0].seen.spawns.len()), (vec![0, 1], 2 + 2 * boots));
        assert!(
            matches!(&world.jobs[0].seen.rollouts[..], [Err(failure)] if failure.status == crate::api::Conclusion::TimedOut)
        );
    }
}

#[test]
fn an_instance_that_listens_before_its_start_is_reported_becomes_ready() {
    let config = load("{jobs: [{name: 'web', exec: 'x', deploy: {listen: 80}}]}");
    let wiring = unwired(ms(1));
    let (mut job, now) = (Lifecycle::new(config.jobs[0].clone(), wiring, 0, Instant::now()), Instant::now());
    job.step(Input::Begin { is_held: false }, now);
    job.step(Input::Process(FIRST, News::Listening), now);
    assert!(!job.instances()[0].takes_traffic());
    job.step(Input::Process(FIRST, News::Spawned { pid: 1 }), now);
    assert!(job.instances()[0].takes_traffic());
}

/// A `Lifecycle` on its own, without a `World`, whose process was started at `now`.
fn running(keys: &str, now: Instant) -> Lifecycle {
    let config = load(&format!("{{jobs: [{{name: 'a', exec: 'x', {keys}}}]}}"));
    let mut job = Lifecycle::new(config.jobs[0].clone(), unwired(ms(5000)), 0, now);
    job.step(Input::Begin { is_held: false }, now);
    job.step(Input::Process(FIRST, News::Spawned { pid: 1 }), now);
    job
}

#[test]
fn a_delayed_restart_waits_for_the_message_that_names_it() {
    let now = Instant::now();
    let mut job = running("restart: {delay: 2}", now);
    job.step(Input::Process(FIRST, News::Exited { exit: Exit::Code(1), group_remains: false }), now);
    let due = job.deadline().unwrap();
    assert_eq!((job.due_timers(due - ms(1)), job.due_timers(due)), (vec![], vec![Timer::RestartDue]));
    assert_eq!(job.step(Input::Timer(Timer::RestartDue), due - ms(1)), []);
    assert_eq!(job.step(Input::Timer(Timer::StopTimedOut), due), []);
    assert_eq!(job.step(Input::Settle, due), []);
    assert_eq!(job.step(Input::Timer(Timer::RestartDue), due), [Effect::Spawn(FIRST)]);
}

#[test]
fn a_stop_that_runs_out_of_time_kills_unless_the_exit_has_come_first() {
    for has_exited in [false, true] {
        let now = Instant::now();
        let (mut job, due) = (running("", now), now + ms(5000));
        job.step(Input::Command(Instruction::Stop), now);
        job.step(Input::Released(Wait::Hooks), now);
        assert_eq!((job.deadline(), job.due_timers(due)), (Some(due), vec![Timer::StopTimedOut]));
        if has_exited {
            job.step(Input::Process(FIRST, News::Exited { exit: Exit::Code(0), group_remains: false }), due);
        }
        let effects = job.step(Input::Timer(Timer::StopTimedOut), due);
        let kills =
            effects.iter().any(|effect| matches!(effect, Effect::Signal(_, signal, _) if signal.number() == SIGKILL));
        assert_eq!(kills, !has_exited);
    }
}

#[test]
fn an_interval_is_measured_from_start_to_start() {
    let mut world = world(&["name: 'tick', when: {interval: 1}"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(400), 0));
    world.pass(ms(3500));
    assert_eq!(world.jobs[0].seen.spawns, [0, 1000, 2000, 3000]);
}

#[test]
fn check_restart_neither_ends_nor_slows_a_schedule() {
    let mut world = world(&["name: 'tick', when: {interval: 1}, checks: [{ttl: 9, check_restart: {limit: 1}}]"]);
    world.jobs[0].processes.manners.runs_for = Some((ms(100), 1));
    world.pass(ms(5500));
    assert_eq!(world.jobs[0].seen.spawns, [0, 1000, 2000, 3000, 4000, 5000]);
}

#[test]
fn of_essential_jobs_a_failure_wins_but_dying_of_the_stop_signal_spoils_no_finished_run() {
    let exit_code = |first_ends: bool, other_stops_with| {
        let mut world = world(&["name: 'a', essential: true", "name: 'b', essential: true"]);
        world.jobs[0].processes.manners.runs_for = first_ends.then_some((ms(10), 0));
        world.jobs[0].processes.manners.stop_code = Some(0);
        world.jobs[1].processes.manners.stop_code = other_stops_with;
        world.jobs[1].processes.manners.obeys_after = Some(ms(500));
        world.pass(ms(100));
        world.shut_down();
        world.exit_code.unwrap()
    };
    assert_eq!([exit_code(true, Some(7)), exit_code(false, Some(7))], [7, 7]);
    assert_eq!([exit_code(true, None), exit_code(true, Some(143)), exit_code(false, None)], [0, 0, 143]);
}
