//! A job of another user that has our own stdout and stderr, and opens them by name.

use std::os::unix::fs::MetadataExt;

use super::USER;
use crate::support::pty::Terminal;
use crate::support::{Ran, Sandbox, under_test};

const SCRIPT: &str = "echo one; echo two >/dev/stdout; echo three >/dev/stderr; echo four";

fn raw_job_and_wrapped_command() -> [(Sandbox, Vec<&'static str>); 2] {
    let raw = format!("{{jobs: [{{name: 'a', user: {USER}, logging: {{raw: true}}, shell: '{SCRIPT}'}}]}}");
    let wrapped = format!("{{jobs: [{{name: 'app', user: {USER}}}]}}");
    [(raw, &[][..]), (wrapped, &["--", "sh", "-c", SCRIPT])].map(|(config, command)| {
        let sandbox = Sandbox::new();
        // Otherwise the user could replace the file, which is warned of.
        super::set_mode(&sandbox, ".", 0o755);
        sandbox.configure(&config);
        (sandbox, [&["-config", "config.json5"], command].concat())
    })
}

#[test]
#[ignore = "needs root"]
fn pipes_can_be_opened() {
    for (sandbox, arguments) in raw_job_and_wrapped_command() {
        let ran = Ran::of(sandbox.command(under_test()).args(arguments));
        assert_eq!((ran.code, &*ran.stdout, ran.stderr.lines().next()), (0, "one\ntwo\nfour\n", Some("three")));
    }
}

#[test]
#[ignore = "needs root"]
fn files_can_be_opened_and_keep_their_mode_and_content() {
    for (sandbox, arguments) in raw_job_and_wrapped_command() {
        let mode = sandbox.write("stdout", "earlier\n").metadata().unwrap().mode();
        assert_eq!(sandbox.launch(sandbox.command(under_test()).args(arguments), |_| {}).wait(), 0);
        assert_eq!(sandbox.read("stdout"), "earlier\none\ntwo\nfour\n");
        assert!(sandbox.lines("stderr").contains(&"three".to_owned()));
        assert_eq!(sandbox.path("stdout").metadata().unwrap().mode(), mode);
    }
}

#[test]
#[ignore = "needs root"]
fn a_terminal_can_be_opened_and_gets_its_mode_back() {
    for (sandbox, arguments) in raw_job_and_wrapped_command() {
        let mut terminal = Terminal::new();
        let script = "mode() { stat -c %a $(tty); }; was=$(mode); \"$PILOTLIGHT\" \"$@\"; [ $(mode) = $was ]";
        let mut shell = sandbox.command("sh");
        let mut shell =
            sandbox.launch(shell.args(["-c", script, "sh"]).args(arguments), |shell| terminal.attach(shell));
        terminal.expect("one\r\ntwo\r\nthree\r\nfour");
        assert_eq!(shell.wait(), 0);
    }
}
