//! Timelines in which keys and commands meet. Times are in milliseconds.

use super::script::{file, ms, serving, world};
use crate::api::Conclusion;
use crate::api::JobState::{Failed, Finished, Running, Stopped, Waiting};
use crate::rules::health;
use crate::rules::job::Instruction::{Restart, Scale, Start, Stop};
use crate::rules::job::{Input, InstanceId};
use crate::rules::supervision::{Scope, SupervisionInput};
use crate::system::process::Exit;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Status;

const MIGRATE: &str = "name: 'migrate'";
const WEB: &str = "name: 'web', dependsOn: {migrate: 'exitSuccess'}";

#[test]
fn health_follows_when_a_replica_or_a_check_is_taken_away() {
    let mut world =
        world(&["name: 'pool', replicas: 2, checks: [{ttl: 9}]", "name: 'web', dependsOn: {pool: 'healthy'}"]);
    world.pass(ms(0));
    world.check(0, InstanceId(0), Status::Passing);
    world.pass(ms(100));
    world.command("pool", Scale(1));
    assert_eq!(world.spawns("web"), [100]);

    world.give(0, Input::Attach(crate::config::tests::load("{checks: [{name: 'extra', ttl: 9}]}").checks));
    world.check_one(0, InstanceId(0), 1, Status::Critical);
    world.pass(ms(100));
    world.give(0, Input::Attach(Vec::new()));
    assert_eq!(world.job("pool").seen.times_of(EventKind::Healthy), [100, 200]);
}

#[test]
fn scaling_away_the_last_healthy_replica_is_announced() {
    let mut world = serving(&["name: 'pool', replicas: 2, checks: [{ttl: 9}]"]);
    world.check(0, InstanceId(0), Status::Critical);
    world.pass(ms(100));
    world.command("pool", Scale(1));
    assert_eq!(world.job("pool").seen.times_of(EventKind::Unhealthy), [100]);
}

#[test]
fn scaling_takes_back_neither_a_success_nor_a_failure() {
    let mut world = serving(&["name: 'good'", "name: 'bad', replicas: 2"]);
    world.end("good", 0);
    world.exit(1, InstanceId(0), Exit::Code(0), false);
    world.end("bad", 3);
    world.command("good", Scale(3));
    world.command("bad", Scale(1));
    assert_eq!(
        [world.wait("good", EventKind::ExitSuccess), world.wait("bad", EventKind::ExitSuccess)],
        [Some(true), Some(false)]
    );
    world.command("good", Start);
    world.command("bad", Start);
    assert_eq!([world.spawns("good").len(), world.spawns("bad").len()], [1 + 3, 2 + 1]);
}

#[test]
fn an_added_instance_waits_for_the_one_that_had_its_number() {
    let mut world = serving(&["name: 'shard', replicas: 2"]);
    world.job("shard").processes.manners.obeys_after = Some(ms(4000));
    world.command("shard", Scale(1));
    world.command("shard", Scale(3));
    world.pass(ms(9000));
    assert_eq!(world.spawns("shard"), [0, 0, 0, 4000]);
    world.assert_answer("shard", Conclusion::Ok, "3 of 3");
}

#[test]
fn a_replica_that_gives_up_with_code_0_has_not_succeeded() {
    let mut world = serving(&["name: 'migrate', replicas: 2, restart: {attempts: 0}", WEB]);
    world.end("migrate", 0);
    assert_eq!((world.state("migrate"), world.wait("migrate", EventKind::ExitSuccess)), (Failed, Some(false)));
    assert!(world.spawns("web").is_empty());
}

#[test]
fn wait_knows_the_states_that_begin_with_no_event() {
    let mut world = serving(&["name: 'off', autostart: false", "name: 'late', when: {source: 'SIGHUP', timeout: 1}"]);
    world.pass(ms(2000));
    assert_eq!([world.wait("off", EventKind::Stopped), world.wait("late", EventKind::Failed)], [Some(true); 2]);
}

#[test]
fn restart_lets_a_waiting_job_wait_on_and_start_does_not() {
    let mut world = serving(&[MIGRATE, WEB]);
    for commands in [&[Restart][..], &[Stop, Restart]] {
        commands.iter().for_each(|command| world.command("web", command.clone()));
        assert_eq!(world.state("web"), Waiting);
        world.assert_answer("web", Conclusion::Ok, "waiting for migrate exitSuccess");
    }
    world.end("migrate", 1);
    world.command("web", Restart);
    world.assert_answer("web", Conclusion::Error, "will never start");
    world.command("web", Start);
    assert_eq!(world.state("web"), Running);
}

#[test]
fn jobs_that_are_restarted_one_after_another_keep_their_order() {
    for (code, conclusion, spawns) in [(0, Conclusion::Ok, &[0, 600_000][..]), (1, Conclusion::Error, &[0])] {
        let mut world = serving(&[MIGRATE, &format!("{WEB}, essential: true")]);
        world.end("migrate", 0);
        world.command("migrate", Restart);
        world.command("web", Restart);
        world.pass(ms(600_000));
        assert_eq!(world.reason("web"), "its restart waits for `migrate`");
        world.end("migrate", code);
        world.assert_answer("web", conclusion, "");
        assert_eq!((world.spawns("web"), world.state("web"), world.exit_code), (spawns, Running, None));
    }
}

#[test]
fn a_restart_is_refused_while_a_task_that_the_job_needs_has_failed() {
    let mut world = serving(&[MIGRATE, WEB]);
    world.end("migrate", 0);
    world.command("migrate", Restart);
    world.end("migrate", 1);
    for command in [Start, Stop] {
        world.command("web", command);
        world.command("web", Restart);
        world.assert_answer("web", Conclusion::Refused, "only `start` overrides");
    }
}

#[test]
fn a_restart_that_waits_in_vain_leaves_the_job_running() {
    let mut world = serving(&["name: 'db', checks: [{ttl: 9}]", "name: 'web', dependsOn: {db: 'healthy'}"]);
    world.boots_well = false;
    world.command("db", Restart);
    world.command("web", Restart);
    world.pass(ms(30_000));
    world.assert_answer("web", Conclusion::TimedOut, "was not healthy within 30s, so it was not restarted");
    assert_eq!((world.state("web"), world.spawns("web").len()), (Running, 1));

    world.tell_supervisor(SupervisionInput::Maintenance(true));
    world.command("web", Restart);
    world.assert_answer("web", Conclusion::Ok, "running");
}

#[test]
fn a_restart_does_not_wait_for_a_dependency_that_nothing_is_running_again() {
    let mut world = serving(&["name: 'db', checks: [{ttl: 9}]", "name: 'web', dependsOn: {db: 'healthy'}"]);
    world.check(0, InstanceId(0), Status::Critical);
    world.pass(ms(0));
    world.command("web", Restart);
    world.command("db", Stop);
    world.command("web", Restart);
    assert_eq!(world.spawns("web").len(), 3);
}

#[test]
fn start_is_answered_although_the_job_ends_and_restarts_without_a_pause() {
    let mut world = serving(&["name: 'web', autostart: false, restarts: 'unlimited', deploy: {}"]);
    (world.boots_well, world.job("web").processes.manners.runs_for) = (false, Some((ms(400), 0)));
    world.command("web", Start);
    world.pass(ms(2000));
    world.assert_answer("web", Conclusion::Error, "keeps ending");
}

#[test]
fn each_run_of_a_schedule_has_its_own_start_retries() {
    let mut world = serving(&["name: 'sync', when: {interval: 10}, minUptime: 1, startRetries: 1"]);
    world.job("sync").processes.manners.runs_for = Some((ms(0), 1));
    world.end("sync", 1);
    world.pass(ms(25_000));
    assert_eq!(world.spawns("sync"), [0, 1000, 10_000, 11_000, 20_000, 21_000]);
}

#[test]
fn a_schedule_that_has_spent_its_restarts_is_not_healthy() {
    let mut world = serving(&["name: 'sync', when: {interval: 10}, restart: {attempts: 1, delay: 0}"]);
    world.end("sync", 1);
    world.end("sync", 1);
    let job = world.named("sync").unwrap();
    assert_eq!(health::problems(&[(job.lifecycle().spec(), job.view(&world))], &[], false, false).len(), 1);
}

#[test]
fn a_rank_that_has_lost_its_jobs_to_a_higher_one_breaks_no_order() {
    let mut world = serving(&[
        "name: 'base', priority: 5",
        "name: 'db', priority: 20",
        "name: 'api', dependsOn: {db: 'started'}",
        "name: 'proxy', priority: 10, dependsOn: {api: 'started'}",
    ]);
    world.jobs.iter_mut().for_each(|job| job.processes.manners.obeys_after = Some(ms(100)));
    assert!(!world.shut_down());
    assert_eq!(Vec::from_iter(world.jobs.iter().map(|job| job.seen.signals[0].0)), [300, 200, 100, 0]);
}

#[test]
fn a_reload_applies_autostart_to_a_deploy_job_even_after_a_deploy() {
    let web = |autostart| format!("name: 'web', autostart: {autostart}, deploy: {{}}");
    for (before, after, state) in [(false, true, Running), (true, false, Stopped)] {
        let (mut world, next) = (serving(&[&web(before)]), file(&[&web(after)]));
        world.command("web", crate::rules::job::Instruction::Deploy(next.clone()));
        world.pass(ms(60_000));
        world.reload(next, Scope::Changes);
        world.pass(ms(60_000));
        assert_eq!(world.state("web"), state);
    }
}

#[test]
fn a_reload_applies_a_new_timeout_to_a_deploy_job_that_waits() {
    let web = |timeout| format!("{WEB}, when: {{timeout: {timeout}}}, deploy: {{}}");
    let mut world = serving(&[MIGRATE, &web(1)]);
    world.reload(file(&[MIGRATE, &web(9)]), Scope::Changes);
    world.pass(ms(5000));
    world.end("migrate", 0);
    assert_eq!((world.state("migrate"), world.state("web")), (Finished, Running));
}

#[test]
fn a_shutdown_that_overtakes_a_reload_finds_a_held_job_still_held() {
    for steps in 0..40 {
        let jobs = |version| {
            [format!("name: 'a', essential: true, env: {{V: {version}}}"), format!("name: 'b', env: {{V: {version}}}")]
        };
        let mut world = serving(&jobs(1).each_ref().map(String::as_str));
        world.command("a", Stop);
        world.reload(file(&jobs(2).each_ref().map(String::as_str)), Scope::Changes);
        world.deliver(steps);
        world.shut_down();
        assert_eq!(world.exit_code, Some(0), "after {steps} messages");
    }
}

#[test]
fn a_restart_does_not_wait_for_ever_for_the_success_of_a_job_without_a_command() {
    let mut world = serving(&["name: 'migrate', exec: null", WEB]);
    world.command("web", Start);
    world.command("web", Restart);
    world.pass(ms(30_000));
    world.assert_answer("web", Conclusion::TimedOut, "did not succeed");
}

#[test]
fn a_restart_that_has_waited_goes_through_although_the_jobs_run_has_ended_meanwhile() {
    let mut world = serving(&[MIGRATE, &format!("{WEB}, when: {{interval: 600}}")]);
    world.end("migrate", 0);
    world.command("migrate", Restart);
    world.command("web", Restart);
    world.end("web", 0);
    world.end("migrate", 0);
    world.assert_answer("web", Conclusion::Ok, "running");
}

#[test]
fn a_stop_has_a_deadline_for_a_hook_that_a_reload_adds_at_that_moment() {
    for steps in 0..10 {
        let mut world = serving(&["name: 'a'"]);
        world.reload(file(&["name: 'a'", "name: 'hook', when: {source: 'a', once: 'stopping'}"]), Scope::Changes);
        world.deliver(steps);
        world.command("a", Stop);
        world.pass(ms(5000));
        world.assert_answer("a", Conclusion::Ok, "stopped");
    }
}

#[test]
fn a_restart_does_not_slip_through_while_a_failed_task_waits_for_its_hook() {
    let mut world = serving(&[MIGRATE, WEB, "name: 'hook', when: {source: 'migrate', each: 'stopping'}"]);
    for code in [0, 1] {
        world.end("hook", 0);
        world.command("migrate", Start);
        world.end("migrate", code);
    }
    world.command("web", Restart);
    world.end("hook", 0);
    world.assert_answer("web", Conclusion::Error, "so it was not restarted");
    assert_eq!(world.spawns("web").len(), 1);
}
