//! The supervisor as PID 1 under gVisor's `runsc`.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::{Ran, Sandbox, under_test};

/// `till COMMAND` repeats it until it succeeds, and `is JOB STATE` asks for a job's state or health.
const PRELUDE: &str = r#"set -eu
till() { n=0; until "$@" >/dev/null 2>&1; do n=$((n + 1)); [ $n -lt 600 ] || { echo "never: $*"; exit 9; }; sleep 0.1; done; }
is() { pilotlight status --json | tr -d ' \n' | grep -q "\"name\":\"$1\"[^{]*\"$2\""; }
"#;

/// Runs the script beside a supervisor of `config.json5`, and then sends that SIGTERM. Gives the output of both.
/// Writes in there are not seen outside.
fn run(sandbox: &Sandbox, script: &str) -> String {
    std::fs::set_permissions(sandbox.root(), Permissions::from_mode(0o755)).unwrap();
    sandbox.write("test.sh", format!("{PRELUDE}{script}\necho the script has passed"));
    sandbox.executable("pilotlight", std::fs::read(under_test()).unwrap());
    let init = format!(
        "cd {0}; PATH={0}:$PATH; (sh test.sh; kill -TERM 1) & exec pilotlight -config config.json5",
        sandbox.root().display()
    );
    let runsc = ["-s", "KILL", "180", "runsc", "--network=none", "--root", "runsc", "do", "sh", "-c", &init];
    let ran = Ran::of(sandbox.command("timeout").args(runsc));
    assert!(ran.code == 0 && ran.stdout.contains("the script has passed"), "{ran:?}");
    ran.stdout + &ran.stderr
}

fn configured(config: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("config.json5", config);
    sandbox
}

#[test]
#[ignore = "needs root and runsc"]
fn jobs_and_checks_of_another_user_run_and_open_their_streams_by_name() {
    let sandbox = configured(
        "{jobs: [
            {name: 'logged', user: 1234, dirs: ['/run/own'], shell: 'id -u > /run/own/uid; echo logged-$(id -u) >/dev/stdout; exec sleep 600',
             checks: [{args: ['sh', '-c', 'echo checked-$(id -u) >/dev/stderr'], interval: 1}]},
            {name: 'raw', user: 1234, logging: {raw: true}, shell: 'echo raw-$(id -u) >/dev/stdout'},
            {name: 'tty', user: 1234, tty: true, shell: 'echo tty-$(id -u)'},
        ]}",
    );
    let said =
        run(&sandbox, "till is logged healthy; till is raw finished; till is tty finished; pilotlight status logged");
    assert!(["logged", "checked", "raw", "tty"].iter().all(|word| said.contains(&format!("{word}-1234"))), "{said}");
}

#[test]
#[ignore = "needs root, runsc and curl"]
fn a_jobs_user_may_report_and_may_not_steer() {
    let sandbox =
        configured("{jobs: [{name: 'a', user: 1234, exec: 'sleep 600', checks: [{id: 'beat', ttl: '10m'}]}]}");
    let said = run(
        &sandbox,
        "as='setpriv --reuid 1234 --regid 1234 --clear-groups'; till is a running
         $as pilotlight check pass beat; till is a healthy
         $as pilotlight stop a || :
         $as curl -s -X POST --unix-socket /var/run/containerpilot.socket http://localhost/v3/jobs/a/stop
         is a running; pilotlight -config config.json5 stop a",
    );
    assert!(said.contains("only root and the supervisor's user") && said.contains("a: stopped"), "{said}");
}

#[test]
#[ignore = "needs root, runsc and curl"]
fn where_no_job_has_a_user_any_client_of_root_may_steer_and_none_of_a_stranger() {
    run(
        &configured("{jobs: [{name: 'a', exec: 'sleep 600'}]}"),
        "stop='curl -sf -X POST --unix-socket /var/run/containerpilot.socket http://localhost/v3/jobs/a/stop'
         till is a running; setpriv --reuid 1234 --regid 1234 --clear-groups $stop || :
         is a running; $stop; is a stopped",
    );
}

#[test]
#[ignore = "needs root and runsc"]
fn the_socket_is_given_to_its_owner() {
    let config = "{control: {socket: '/run/c.sock', owner: '1234:1235'}, jobs: [{name: 'a', exec: 'sleep 600'}]}";
    run(
        &configured(config),
        "till pilotlight -config config.json5 -ping; find /run/c.sock -uid 1234 -gid 1235 | grep .",
    );
}

#[test]
#[ignore = "needs root and runsc"]
fn stops_reach_groups_and_descendants_and_kill_what_ignores_them() {
    let sandbox = configured(
        "{jobs: [
            {name: 'group', user: 1234, shell: 'sleep 601 & wait'},
            {name: 'stubborn', shell: 'trap \"\" TERM; sleep 602 & wait', killTimeout: '200ms'},
            {name: 'whole', user: 1234, shell: '(env -i setsid sleep 603 &); env -i setsid -w sleep 604 & wait', stopDescendants: true},
            {name: 'leaves', shell: 'env -i setsid -w sleep 605 & wait'},
        ]}",
    );
    let said = run(
        &sandbox,
        r#"naps() { cat /proc/[0-9]*/cmdline 2>/dev/null | tr '\0' '\n' | grep '^60.$' | sort -u | tr '\n' ' '; }
           has() { [ "$(naps)" = "$1" ]; }
           till has '601 602 603 604 605 '; pilotlight stop --all; has '605 '"#,
    );
    assert!(said.contains("leaves: stopped, but it has left") && said.contains("whole: stopped\n"), "{said}");
}

#[test]
#[ignore = "needs root, runsc and python3"]
fn memory_that_workers_may_share_is_not_counted_for_each() {
    let job = |name, limit| {
        format!(
            "{{name: '{name}', exec: '/usr/bin/python3 workers.py', checks: [{{memory: '{limit}', interval: '200ms'}}]}}"
        )
    };
    // gVisor counts all of a shared mapping once one page of it is used, as with PHP's opcache.
    let sparse = "{name: 'sparse', exec: '/usr/bin/python3 sparse.py', checks: [{memory: '100MB', interval: '200ms'}]}";
    let sandbox = configured(&format!("{{jobs: [{}, {}, {sparse}]}}", job("fits", "150MB"), job("large", "50MB")));
    sandbox.write("sparse.py", "import mmap, time\nheld = mmap.mmap(-1, 200 << 20)\nheld[0] = 1\ntime.sleep(600)\n");
    sandbox.write("workers.py", crate::jobs::usage::WORKERS);
    let said = run(
        &sandbox,
        "says() { pilotlight status $1 --json | grep -q \"$2\"; }
         till says fits 'cannot be measured'; till says large 'is above 50 MiB'; is fits healthy
         till says sparse 'cannot be measured'; is sparse healthy",
    );
    assert!(said.contains("does not show what its processes share"), "{said}");
}

#[test]
#[ignore = "needs root, runsc, curl, nginx and php-fpm"]
fn the_php_example_serves_and_stops_cleanly() {
    let (sandbox, example) = (Sandbox::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/php"));
    for file in example.read_dir().unwrap().map(Result::unwrap) {
        let text = std::fs::read_to_string(file.path()).unwrap().replace("/srv", sandbox.root().to_str().unwrap());
        sandbox.write(&file.file_name().to_str().unwrap().replace("pilotlight.", "config."), text);
    }
    let said = run(&sandbox, "till is nginx healthy; pilotlight health --strict; curl -s http://127.0.0.1:8080/");
    assert!(said.contains("hello from uid 33") && said.contains("exiting, bye-bye!"), "{said}");
    assert!(!said.contains("warning") && !said.contains("error"), "{said}");
}
