//! Timelines of rollouts among other jobs. Times are in milliseconds.

use super::script::{file, ms, serving};
use super::world::World;
use crate::api::Conclusion;
use crate::api::JobState::{Failed, Finished, Running, Stopped};
use crate::rules::job::InstanceId;
use crate::rules::job::Instruction::{Cancel, Deploy, Restart, Rollback, Scale, Start, Stop};
use crate::rules::supervision::{Scope, SupervisionInput};
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Status;

const DB: &str = "name: 'db', restarts: 'unlimited', checks: [{ttl: 9}]";
const WEB: &str = "name: 'web', deploy: {bootTimeout: 3, drain: 0, before: ['migrate']}";

/// `web` serves, and `migrate`, which has these keys, has succeeded once.
fn migrated(keys: &str) -> World {
    let mut world = serving(&[DB, &format!("name: 'migrate', {keys}"), WEB]);
    world.end("migrate", 0);
    world
}

#[test]
fn the_wait_for_a_dependency_ends_across_its_restarts() {
    for condition in ["healthy", "exitSuccess"] {
        let mut world =
            serving(&[DB, &format!("name: 'web', dependsOn: {{db: '{condition}'}}, deploy: {{bootTimeout: 3}}")]);
        world.command("web", Start);
        (world.boots_well, world.job("db").processes.manners.runs_for) = (false, Some((ms(200), 1)));
        world.command("db", Restart);
        world.deploy("web");
        world.pass(ms(2999));
        assert_eq!(world.reason("web"), "a rollout is under way: waiting for `db`");
        world.pass(ms(1));
        world.assert_answer("web", Conclusion::TimedOut, "within 3s");
    }
}

#[test]
fn a_dependency_that_only_waits_for_its_schedule_is_not_waited_for() {
    let mut world = serving(&[
        "name: 'fetch', when: {interval: 600}",
        "name: 'web', dependsOn: {fetch: 'exitSuccess'}, deploy: {drain: 0}",
    ]);
    world.end("fetch", 0);
    world.command("fetch", Start);
    world.end("fetch", 1);
    world.command("web", Restart);
    world.assert_answer("web", Conclusion::Ok, "1 of 1");
    world.deploy("web");
    world.assert_answer("web", Conclusion::Error, "`fetch`");
}

#[test]
fn a_before_job_waits_for_its_own_dependencies_and_not_beyond_its_deploy() {
    let mut world = migrated("dependsOn: {db: 'healthy'}");
    world.check(0, InstanceId(0), Status::Critical);
    world.pass(ms(0));
    world.deploy("web");
    assert_eq!(world.reason("web"), "a rollout is under way: waiting for `migrate` to begin: it waits for db healthy");
    world.pass(ms(3000));
    world.assert_answer("web", Conclusion::TimedOut, "did not begin");
    world.deploy("web");
    world.command("web", Cancel);
    world.deploy("web");
    world.command("migrate", Stop);
    world.assert_answer("web", Conclusion::Error, "stopped by hand");

    world.check(0, InstanceId(0), Status::Passing);
    world.pass(ms(1000));
    assert_eq!(world.spawns("migrate"), [0]);
}

#[test]
fn a_before_job_may_run_long_but_not_restart_for_ever() {
    let mut world = migrated("restart: {attempts: 'unlimited', on: 'failure', delay: 0}");
    world.deploy("web");
    for code in [1, 0] {
        world.pass(ms(600_000));
        world.end("migrate", code);
    }
    world.assert_answer("web", Conclusion::Ok, "1 of 1");

    world.job("migrate").processes.manners.runs_for = Some((ms(1500), 1));
    world.deploy("web");
    world.pass(ms(1500 + 3000 + 1500));
    world.assert_answer("web", Conclusion::TimedOut, "still restarting");
}

#[test]
fn a_deploy_runs_its_before_job_and_undoes_no_stop_by_hand() {
    let mut world = migrated("when: {interval: 60}");
    world.command("web", Stop);
    world.command("migrate", Stop);
    for (code, conclusion) in [(1, Conclusion::Error), (0, Conclusion::Ok)] {
        world.deploy("web");
        assert_eq!(world.reason("web"), "stopped by hand; a rollout is under way: running `migrate` first");
        world.command("web", Start);
        world.end("migrate", code);
        world.assert_answer("web", conclusion, "");
    }
    world.pass(ms(600_000));
    assert_eq!((world.state("web"), world.state("migrate"), world.spawns("migrate").len()), (Stopped, Stopped, 3));
}

#[test]
fn a_task_that_only_deploys_run_ends_like_any_other() {
    let mut world = serving(&["name: 'migrate', autostart: false", WEB]);
    world.deploy("web");
    world.end("migrate", 0);
    assert_eq!((world.state("migrate"), world.spawns("web").len()), (Finished, 2));
}

#[test]
fn a_process_that_ends_within_min_uptime_fails_its_rollout() {
    for command in [Restart, Scale(2)] {
        let mut world = serving(&["name: 'web', minUptime: 4, startRetries: 0, deploy: {drain: 0}"]);
        world.pass(ms(5000));
        world.job("web").processes.manners.runs_for = Some((ms(3900), 0));
        world.command("web", command);
        world.pass(ms(9000));
        world.assert_answer("web", Conclusion::Crashed, "before it had been up for 4s");
        assert_eq!((world.state("web"), world.job("web").seen.signals.len()), (Running, 0));
    }
}

#[test]
fn a_failed_deploy_of_a_failed_job_leaves_it_failed() {
    let mut world = serving(&["name: 'web', deploy: {}"]);
    world.end("web", 1);
    world.boots_well = false;
    world.deploy("web");
    world.end("web", 1);
    assert_eq!((world.state("web"), world.wait("web", EventKind::Failed)), (Failed, Some(true)));
}

#[test]
fn an_instance_that_is_being_stopped_as_unhealthy_still_makes_room() {
    let mut world = serving(&[
        "name: 'web', restarts: 'unlimited', deploy: {surge: 0}, checks: [{ttl: 9, check_restart: {limit: 1, grace: 0}}]",
    ]);
    world.job("web").processes.manners.obeys_after = Some(ms(500));
    world.check(0, InstanceId(0), Status::Critical);
    world.command("web", Restart);
    world.pass(ms(1000));
    world.assert_answer("web", Conclusion::Ok, "1 of 1");
    assert_eq!(world.spawns("web"), [0, 500]);
}

#[test]
fn the_traffic_switches_while_the_old_set_is_unhealthy() {
    let mut world = serving(&["name: 'web', deploy: {drain: 0}, checks: [{ttl: 9}]"]);
    world.boots_well = false;
    world.deploy("web");
    world.check(0, InstanceId(0), Status::Critical);
    world.make_ready(0, InstanceId(1));
    world.pass(ms(0));
    assert_eq!(world.wait("web", EventKind::Healthy), Some(true));
    world.assert_answer("web", Conclusion::Ok, "1 of 1");
}

#[test]
fn a_dependency_that_returns_during_a_waiting_jobs_deploy_starts_it_afterwards() {
    let mut world = serving(&["name: 'migrate'", &format!("{WEB}, dependsOn: {{migrate: 'exitSuccess'}}")]);
    world.end("migrate", 1);
    world.deploy("web");
    assert_eq!(world.wait("web", EventKind::Started), None);
    world.end("migrate", 0);
    assert_eq!(world.state("web"), Running);
}

#[test]
fn a_shutdown_that_overtakes_a_reload_gives_a_rollouts_instances_their_own_time() {
    let web = |kill| format!("name: 'web', killTimeout: {kill}, deploy: {{drain: 0}}");
    let mut world = serving(&[&web(1)]);
    (world.boots_well, world.job("web").processes.manners.obeys_after) = (false, None);
    world.command("web", Deploy(file(&[&web(60)])));
    world.reload(file(&["name: 'other'"]), Scope::Changes);
    world.pass(ms(0));
    assert!(!world.shut_down());
    assert_eq!(world.millis(), 60_000);
}

#[test]
fn the_rules_refuse_what_a_job_cannot_do() {
    let mut world = serving(&["name: 'plain'", "name: 'web', deploy: {port: 3000}"]);
    for (job, command, words) in [
        ("plain", Scale(0), "from 1 to the limit"),
        ("plain", Rollback, "no `deploy` block"),
        ("plain", Deploy(file(&["name: 'plain'"])), "use `restart`"),
        ("web", Scale(2), "fixed `deploy.port`"),
        ("web", Deploy(file(&["name: 'plain'"])), "no longer has this job"),
        ("web", Deploy(file(&["name: 'web', deploy: {listen: 80}"])), "needs a stop"),
    ] {
        world.command(job, command);
        world.assert_answer(job, Conclusion::Refused, words);
    }
}

#[test]
fn a_deploy_goes_by_its_own_run_of_a_before_job_and_not_by_the_next() {
    let mut world = migrated("when: {interval: 3}, timeout: 60");
    world.deploy("web");
    world.pass(ms(4000));
    world.end("migrate", 1);
    world.assert_answer("web", Conclusion::Error, "exit code 1");
}

#[test]
fn a_changed_before_job_that_fails_in_a_reload_ends_only_the_rollout() {
    let jobs =
        |version| ["name: 'migrate', essential: 'onFailure'", WEB].map(|keys| format!("{keys}, env: {{V: {version}}}"));
    let mut world = serving(&jobs(1).each_ref().map(String::as_str));
    world.end("migrate", 0);
    world.reload(file(&jobs(2).each_ref().map(String::as_str)), Scope::Changes);
    world.pass(ms(100));
    world.end("migrate", 1);
    world.assert_answer("web", Conclusion::Error, "exit code 1");
    assert_eq!((world.state("web"), world.exit_code), (Running, None));
}

#[test]
fn a_job_that_a_reload_stops_and_starts_has_its_before_jobs_run_first() {
    let mut world = replaced("dependsOn: {db: 'started'}");
    world.end("migrate", 0);
    assert_eq!((world.spawns("migrate"), world.spawns("web")), (&[0, 0][..], &[500][..]));
}

#[test]
fn a_failed_migration_stands_in_the_way_of_a_restart_unless_it_ran_for_a_deploy() {
    let mut world = serving(&["name: 'migrate'", &format!("{WEB}, dependsOn: {{migrate: 'exitSuccess'}}")]);
    world.end("migrate", 0);
    for (job, conclusion) in [("web", Conclusion::Ok), ("migrate", Conclusion::Refused)] {
        if job == "web" {
            world.deploy(job)
        } else {
            world.command(job, Restart)
        }
        world.end("migrate", 1);
        world.command("web", Restart);
        world.assert_answer("web", conclusion, "");
    }
}

#[test]
fn a_rollout_waits_for_no_health_while_maintenance_pauses_the_checks() {
    let mut world = serving(&[DB, "name: 'web', dependsOn: {db: 'healthy'}, deploy: {listen: 80}"]);
    world.tell_supervisor(SupervisionInput::Maintenance(true));
    world.command("db", Restart);
    world.command("web", Restart);
    world.pass(ms(10_000));
    world.assert_answer("web", Conclusion::Ok, "1 of 1 new instances serve");
}

#[test]
fn a_restart_of_a_deploy_job_is_never_left_pending_behind_the_one_that_is_stopping_it() {
    let web = "name: 'web', shutdownDelay: 1, dependsOn: {migrate: 'exitSuccess'}, deploy: {drain: 0}";
    let mut world = serving(&["name: 'migrate'", web]);
    world.end("migrate", 0);
    for (job, command) in [("web", Stop), ("web", Start), ("web", Restart), ("migrate", Restart), ("web", Restart)] {
        world.command(job, command);
    }
    assert_eq!(world.job("web").seen.refusals, ["a restart of this job is under way"]);
    world.pass(ms(2000));
    world.assert_answer("web", Conclusion::Ok, "running");
    world.command("web", Restart);
    world.end("migrate", 0);
    world.pass(ms(10_000));
    world.assert_answer("web", Conclusion::Ok, "1 of 1 new instances serve");
}

/// A reload has stopped `web` to give it these keys, and `migrate` runs for it.
fn replaced(keys: &str) -> World {
    let mut world = migrated("");
    world.reload(file(&[DB, "name: 'migrate'", &format!("{WEB}, {keys}")]), Scope::Changes);
    world.pass(ms(500));
    world
}

#[test]
fn a_replaced_job_whose_before_job_fails_stays_down_until_a_deploy_or_a_reload_gets_through() {
    let deploy = |world: &mut World| world.deploy("web");
    let reload = |world: &mut World| world.reload(world.supervision.config().clone().into(), Scope::Changes);
    for retry in [deploy, reload] {
        let mut world = replaced("essential: true, dependsOn: {db: 'started'}");
        for _ in 0..2 {
            world.end("migrate", 1);
            world.assert_answer("web", Conclusion::Error, "the job stays down");
            assert!(world.spawns("web").is_empty() && world.reason("web").contains("its `before` jobs"));
            retry(&mut world);
            world.pass(ms(0));
        }
        world.end("migrate", 0);
        assert_eq!(world.state("web"), Running);
    }
}

#[test]
fn a_reload_that_mends_the_hanging_before_job_of_a_replaced_job_gets_it_started() {
    let keys = "essential: true, dependsOn: {db: 'started'}";
    let mut world = replaced(keys);
    world.reload(file(&[DB, "name: 'migrate', env: {V: 2}", &format!("{WEB}, {keys}")]), Scope::Changes);
    world.pass(ms(500));
    world.end("migrate", 0);
    assert_eq!((world.spawns("web"), world.exit_code), (&[1000][..], None));
}

#[test]
fn a_job_that_was_replaced_while_stopped_is_not_restarted_past_its_failed_before_job() {
    let mut world = migrated("");
    world.command("web", Stop);
    world.reload(file(&[DB, "name: 'migrate'", &format!("{WEB}, dependsOn: {{db: 'started'}}")]), Scope::Changes);
    world.pass(ms(0));
    world.end("migrate", 1);
    world.command("web", Restart);
    world.assert_answer("web", Conclusion::Ok, "waiting for its `before` jobs");
}

#[test]
fn maintenance_lets_a_rollout_go_on_that_boots_no_instance() {
    let mut world = replaced("dependsOn: {db: 'started'}");
    world.tell_supervisor(SupervisionInput::Maintenance(true));
    world.end("migrate", 0);
    assert_eq!(world.state("web"), Running);
}

#[test]
fn only_start_overrides_the_before_jobs_of_a_replaced_job() {
    let mut world = replaced("dependsOn: {db: 'started'}");
    for command in [Cancel, Stop, Restart] {
        world.command("web", command);
    }
    world.assert_answer("web", Conclusion::Ok, "waiting for its `before` jobs");
    world.command("web", Start);
    assert_eq!(world.state("web"), Running);
}

#[test]
fn a_when_timeout_does_not_run_out_while_before_jobs_keep_the_job_waiting() {
    let mut world = replaced("when: {source: 'db', once: 'healthy', timeout: 2}");
    world.pass(ms(5000));
    world.end("migrate", 0);
    assert_eq!(world.spawns("web"), [5500]);
}

#[test]
fn a_job_that_is_not_running_waits_for_no_before_job_that_depends_on_it() {
    let web = "name: 'web', deploy: {drain: 0, before: ['warm']}";
    let (warm, proxy) = ("name: 'warm', dependsOn: {proxy: 'started'}", "name: 'proxy', dependsOn: {web: 'healthy'}");
    let mut world = serving(&[DB, warm, proxy, web]);
    world.end("warm", 0);
    let (proxy, web) = (format!("{proxy}, env: {{V: 2}}"), format!("{web}, dependsOn: {{db: 'started'}}"));
    world.reload(file(&[DB, warm, &proxy, &web]), Scope::Changes);
    world.pass(ms(0));
    assert_eq!((world.state("web"), world.spawns("warm").len()), (Running, 1));
}
