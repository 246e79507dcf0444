//! `pilotlight --procfile`.

use super::private;
use crate::support::{Sandbox, Supervisor};

fn start(procfile: &str, dotenv: Option<&str>) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.write("site/Procfile", procfile);
    dotenv.map(|dotenv| sandbox.write("site/.env", dotenv));
    private::launch(&sandbox, &["--procfile", "site/Procfile"])
}

#[test]
fn each_line_is_a_shell_job_in_the_procfiles_folder_with_its_own_port() {
    let procfile = "\u{feff}# comment\r\n\r\nweb: echo $PORT a:b {{.X}} >web; sleep 600\r\nworker_1:echo $PORT >worker && sleep 600";
    let mut supervisor = start(procfile, None);
    assert_eq!(supervisor.await_lines("site/web", 1), ["5000 a:b {{.X}}"]);
    assert_eq!(supervisor.await_lines("site/worker", 1), ["5100"]);
    assert_eq!(supervisor.stop(), 143);
}

#[test]
fn the_env_file_is_read_and_sets_the_first_port() {
    let procfile = "a: echo $PORT $WORDS >a; sleep 600\nb: echo $PORT >b; sleep 600\n";
    let mut supervisor = start(procfile, Some("PORT=3000\nexport WORDS=\"two words\"\n"));
    assert_eq!(supervisor.await_lines("site/a", 1), ["3000 two words"]);
    assert_eq!(supervisor.await_lines("site/b", 1), ["3100"]);
    supervisor.stop();
}

#[test]
fn release_runs_first_wherever_it_stands() {
    let mut supervisor = start("web: echo web >>order\nrelease: sleep 0.3; echo release >>order\n", None);
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(supervisor.lines("site/order"), ["release", "web"]);
}

#[test]
fn a_failed_release_ends_the_run_with_its_code() {
    let mut supervisor = start("release: exit 4\nweb: touch web\n", None);
    assert_eq!((supervisor.wait(), supervisor.exists("site/web")), (4, false));
}

#[test]
fn the_first_exit_ends_the_run_with_its_code() {
    for code in [0, 12] {
        assert_eq!(start(&format!("web: sleep 600\nworker: sleep 0.1; exit {code}\n"), None).wait(), code);
    }
}

#[test]
fn mistakes_are_located_and_nothing_starts() {
    let cases = [
        ("web: touch ran\njust words\n", None, ["Procfile:2", "name: command"]),
        ("web: touch ran\nweb: true\n", None, ["Procfile:2", "same name"]),
        ("web: touch ran\nworker:\n", None, ["Procfile:2", "missing"]),
        ("# nothing\n", None, ["Procfile", "no process"]),
        ("web: touch ran\n", Some("A=1\nB='open\n"), [".env:2", "never closed"]),
        ("web: touch ran\n", Some("PORT=http\n"), ["PORT", "not a port"]),
    ];
    for (procfile, dotenv, parts) in cases {
        let mut supervisor = start(procfile, dotenv);
        assert_eq!((supervisor.wait(), supervisor.exists("site/ran")), (1, false));
        assert!(parts.iter().all(|part| supervisor.log().contains(part)), "{parts:?}");
    }
}
