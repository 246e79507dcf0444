//! The keys that shape a job's process: variables, folder, mask, limits and profile.

use crate::support::{Ran, Sandbox};

/// Runs one essential job, whose streams are ours.
pub fn run(sandbox: &Sandbox, keys: &str) -> Ran {
    sandbox.configure(&format!(
        "{{logging: {{level: 'ERROR', output: 'stderr'}}, jobs: [{{name: 'job', essential: true, logging: {{raw: true}}, {keys}}}]}}"
    ));
    sandbox.cli(&["-config", "config.json5"])
}

#[test]
fn env_wins_over_later_files_which_win_over_earlier_ones() {
    let sandbox = Sandbox::new();
    sandbox.write("one.env", "A=one\nB=one\nC=one\n");
    sandbox.write("two.env", "B=two-$A\nC=two\n");
    let keys = "shell: 'echo $A $B $C $D', envFile: ['one.env', 'two.env'], env: {C: 3, D: true}";
    assert_eq!(run(&sandbox, keys).ok(), "one two-one 3 true\n");
}

#[test]
fn an_env_file_is_read_as_people_write_it() {
    let sandbox = Sandbox::new();
    let lines = [
        "\u{feff}# settings",
        "export A = two words # note",
        "",
        "B='$kept # too'",
        "C=\"line\\none",
        "more\"",
        "D=postgres://u:p#x@h/db?a=b",
        "E=${UNSET:-${A}}/${UNSET-z}",
    ];
    sandbox.write(".env", lines.join("\r\n"));
    let printed = run(&sandbox, "exec: 'printenv A B C D E', envFile: '.env'").ok();
    assert_eq!(printed, "two words\n$kept # too\nline\none\nmore\npostgres://u:p#x@h/db?a=b\ntwo words/z\n");
}

#[test]
fn an_env_file_is_read_anew_at_each_start() {
    let sandbox = Sandbox::new();
    sandbox.write(".env", "SEEN=x");
    let keys = "shell: 'echo $SEEN; echo SEEN=${SEEN}x >.env', envFile: '.env', restarts: 2";
    assert_eq!(run(&sandbox, keys).ok(), "x\nxx\nxxx\n");
}

#[test]
fn checks_share_their_jobs_variables_and_folder_and_other_jobs_do_not() {
    let sandbox = Sandbox::new();
    sandbox.write("home/.env", "B=2");
    sandbox.write("home/probe.sh", "[ \"$A$B\" = 12 ]");
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'web', exec: 'sleep 600', workdir: 'home', env: {A: 1}, envFile: '.env',
                  health: {exec: 'sh probe.sh', interval: '50ms', ttl: 600}, checks: [{args: ['sh', 'probe.sh'], interval: '1s'}]},
                 {name: 'other', shell: 'echo \"[$A$B]\" >other', essential: true, dependsOn: {web: 'healthy'}}]}",
    );
    assert_eq!((supervisor.wait(), &*sandbox.read("other")), (0, "[]\n"));
}

#[test]
fn the_program_is_found_from_the_jobs_own_folder_and_path() {
    let sandbox = Sandbox::new();
    sandbox.executable("home/bin/where", "#!/bin/sh\npwd -P");
    let home = format!("{}\n", sandbox.path("home").canonicalize().unwrap().display());
    assert_eq!(run(&sandbox, "exec: 'bin/where', workdir: 'home'").ok(), home);
    assert_eq!(run(&sandbox, "exec: 'where', workdir: 'home', env: {PATH: 'bin'}").ok(), home);
}

#[test]
fn the_mask_is_octal_as_text_or_as_a_number() {
    for mask in ["'027'", "27", "'0o27'"] {
        assert_eq!(run(&Sandbox::new(), &format!("shell: 'umask', umask: {mask}")).ok(), "0027\n");
    }
}

#[test]
fn limits_are_set_in_each_of_their_forms() {
    for (limit, expected) in [("100", "100 100\n"), ("'64:200'", "64 200\n"), ("{soft: 70, hard: 80}", "70 80\n")] {
        let keys = format!("shell: 'echo $(ulimit -Sn) $(ulimit -Hn)', rlimits: {{nofile: {limit}, core: 0}}");
        assert_eq!(run(&Sandbox::new(), &keys).ok(), expected);
    }
}

#[test]
fn a_job_has_the_descriptor_limit_that_we_were_given_and_not_our_raised_one() {
    let sandbox = Sandbox::new();
    sandbox.configure("{jobs: [{name: 'job', shell: 'ulimit -Sn >limit'}]}");
    Ran::of(sandbox.command("sh").args(["-c", "ulimit -Sn 300; exec \"$PILOTLIGHT\" -config config.json5"])).ok();
    assert_eq!(sandbox.read("limit"), "300\n");
}

#[test]
fn profiles_are_sourced_in_order_and_leave_the_arguments_intact() {
    let sandbox = Sandbox::new();
    sandbox.write("my home/.profile.d/20 b.sh", "ORDER=${ORDER}b; set -- spoiled; cd /");
    sandbox.write("my home/.profile.d/10-a.sh", "export ORDER=a; false");
    sandbox.write("my home/.profile.d/30.txt", "ORDER=skipped");
    sandbox.write("my home/.profile", "ORDER=${ORDER}p; PATH=$SANDBOX/bin:$PATH");
    sandbox.executable("bin/show", "#!/bin/sh\nprintf '[%s]' $ORDER $(($$ - CONTAINERPILOT_JOB_PID)) \"$@\"");
    let keys = "exec: ['show', 'a  b', '', '$HOME', '*'], workdir: 'my home', profile: true";
    assert_eq!(run(&sandbox, keys).ok(), "[abp][0][a  b][][$HOME][*]");
}

#[test]
fn a_profile_is_optional_and_is_sourced_only_when_asked_for() {
    let sandbox = Sandbox::new();
    assert_eq!(run(&sandbox, "exec: 'echo plain', profile: true").ok(), "plain\n");
    sandbox.write(".profile", "echo sourced");
    assert_eq!(run(&sandbox, "exec: 'echo plain'").ok(), "plain\n");
}

#[test]
fn a_setting_that_fails_at_start_is_named_and_the_program_does_not_run() {
    let sandbox = Sandbox::new();
    sandbox.write("bad.env", "A=1\nnot a pair\n");
    let cases = [
        ("workdir: 'nowhere'", "working folder nowhere"),
        ("envFile: 'absent.env'", "absent.env"),
        ("envFile: 'bad.env'", "bad.env:2"),
        ("rlimits: {nofile: 'unlimited'}", "`nofile`"),
    ];
    for (keys, cause) in cases {
        assert_eq!(run(&sandbox, &format!("exec: 'echo ran', {keys}")).fails(126, &[cause]).stdout, "");
    }
}

#[test]
fn a_wrong_setting_is_refused_at_load() {
    let cases = [
        ("stopSignal: 'QUITE'", "QUITE"),
        ("forwardSignals: ['KILL']", "cannot be caught"),
        ("umask: '089'", "octal"),
        ("rlimits: {nofiles: 1}", "`nofile`"),
        ("rlimits: {nofile: '9:1'}", "above the hard"),
        ("env: {'A=B': 1}", "cannot name a variable"),
        ("user: 'a:'", "user:group"),
        ("successCodes: [256]", "successCodes"),
        ("essential: 'maybe'", "onFailure"),
        ("when: {cron: '61 * * * *'}", "not a cron schedule"),
        ("when: {cron: '* * * * *', timezone: 'Mars/Base'}", "not a time zone"),
    ];
    for (keys, cause) in cases {
        run(&Sandbox::new(), &format!("exec: 'true', {keys}")).fails(1, &["config.json5:1:", cause]);
    }
}

#[test]
fn only_a_wrapped_command_reads_our_stdin() {
    let sandbox = Sandbox::new();
    let input = std::fs::File::open(sandbox.write("input", "typed")).unwrap();
    let mut supervisor = sandbox.start_with("{jobs: [{name: 'job', shell: 'wc -c >count'}]}", |command| {
        command.stdin(input);
    });
    assert_eq!((supervisor.wait(), &*supervisor.read("count")), (0, "0\n"));
}
