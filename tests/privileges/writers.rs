//! What counts is who can write, and not who owns.

use std::os::unix::fs::{MetadataExt, chown};

use super::{SECRET, USER, link, set_mode, with_secret};
use crate::support::{Ran, Sandbox, under_test};

const WARNING: &str = "could have anything run as root";
const RENAMED: &str = "can have put there by renaming";

/// As `with_secret`, but only root can write to the sandbox itself.
fn closed() -> Sandbox {
    let sandbox = with_secret();
    set_mode(&sandbox, ".", 0o755);
    sandbox
}

/// Runs these commands as root in a mount namespace, and then the supervisor to its end.
fn run_after(sandbox: &Sandbox, commands: &str, config: &str) -> Ran {
    sandbox.configure(config);
    let script = format!("set -e; {commands}\nexec $PILOTLIGHT $FLAGS -config config.json5");
    Ran::of(sandbox.command("unshare").args(["--mount", "sh", "-c", &script]))
}

#[test]
#[ignore = "needs root and setfacl"]
fn each_way_in_which_a_jobs_user_can_change_what_root_runs_is_warned_of() {
    let parts = "jobs: [{name: 'init', runParts: 'etc/parts'}, ";
    for (commands, keys, named) in [
        ("chgrp 1234 config.json5; chmod g+w config.json5", "jobs: [", Some("config.json5")),
        ("chmod o+w config.json5", "jobs: [", Some("config.json5")),
        ("setfacl -m u:1234:rw config.json5", "jobs: [", Some("config.json5")),
        ("chmod 777 .", "jobs: [", Some("config.json5")),
        ("", "include: 'app/*.json5', jobs: [", Some("app")),
        ("", "include: 'app/absent/*.json5', jobs: [", Some("app/absent")),
        ("mkdir app/etc; echo {} > app/etc/a", "include: 'app/etc/a', jobs: [", Some("app/etc/a")),
        ("FLAGS='--config-dir app'", "jobs: [", Some("app")),
        ("mkdir -p etc/parts; chown 1234 etc/parts", parts, Some("etc/parts")),
        ("mkdir -p etc/parts; touch etc/parts/a; chown 1234 etc/parts/a", parts, Some("etc/parts/a")),
        ("mkdir -p etc/parts", parts, None),
        ("", "jobs: [{name: 'own', runParts: 'app', user: 1234}, ", None),
        ("chmod 1777 .; chgrp 77 config.json5; chmod g+w config.json5", "jobs: [", None),
        ("setfacl -m u:99:rw,g::r config.json5; chgrp 1234 config.json5", "jobs: [", None),
        // As Kubernetes mounts a ConfigMap.
        ("chmod 777 app; mount --bind -o ro app app", "include: 'app/*.json5', jobs: [", None),
    ] {
        let config = format!("{{{keys}{{name: 'web', user: {USER}, exec: 'true', essential: true}}]}}");
        let log = run_after(&closed(), commands, &config).ok();
        match named {
            Some(path) => assert!(log.contains(&format!("can write to {path} or")), "{commands} {keys}: {log}"),
            None => assert!(!log.contains(WARNING), "{commands} {keys}: {log}"),
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_reload_refuses_a_file_that_a_jobs_group_has_come_to_be_able_to_write() {
    let sandbox = closed();
    let mut supervisor = sandbox.start(&format!("{{jobs: [{{name: 'web', user: '{USER}:0', exec: 'sleep 600'}}]}}"));
    supervisor.await_pid("web");
    sandbox.cli(&["reload"]).ok();
    set_mode(&sandbox, "config.json5", 0o664);
    sandbox.cli(&["reload"]).fails(1, &["config.json5", "can be written by it"]);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs root"]
fn root_does_not_write_through_a_link_of_its_own_that_a_jobs_user_can_rename() {
    for (commands, path) in [
        ("ln -s ../private/secret app/log", "app/log"),
        ("ln -s ../private app/logs", "app/logs/secret"),
        ("mkdir app/logs; ln -s ../../private/secret app/logs/log", "app/logs/log"),
        ("mkdir -m 775 group; chgrp 1234 group; ln -s ../private/secret group/log", "group/log"),
    ] {
        let sandbox = closed();
        let job =
            format!("{{name: 'a', user: {USER}, exec: 'echo line', essential: true, logging: {{output: '{path}'}}}}");
        let ran = run_after(&sandbox, commands, &format!("{{jobs: [{job}]}}"));
        assert!(ran.code == 126 && ran.stdout.contains(RENAMED), "{commands}: {ran:?}");
        assert_eq!(sandbox.read("private/secret"), SECRET);
    }
}

#[test]
#[ignore = "needs root"]
fn roots_link_serves_where_no_jobs_user_can_rename_it() {
    for folder in ["mkdir -m 1777 logs", "mkdir -m 775 logs; chgrp 77 logs"] {
        let sandbox = closed();
        let job = format!("{{name: 'a', user: {USER}, exec: 'echo line', logging: {{output: 'logs/log'}}}}");
        run_after(&sandbox, &format!("{folder}; ln -s ../private/log logs/log"), &format!("{{jobs: [{job}]}}")).ok();
        assert_eq!(sandbox.read("private/log"), "line\n");
    }
}

#[test]
#[ignore = "needs root"]
fn what_the_supervisor_has_made_behind_a_users_link_serves_at_the_next_start() {
    for (owner, mode) in [(USER, 0o755), (0, 0o1777)] {
        let sandbox = closed();
        std::fs::create_dir(sandbox.path("data")).unwrap();
        chown(sandbox.path("data"), Some(owner), None).unwrap();
        set_mode(&sandbox, "data", mode);
        link(&sandbox, "app/data", "data", USER);
        link(&sandbox, "app/direct.log", "data/direct.log", USER);
        sandbox.write("template", "text");
        sandbox.configure(&format!(
            "{{stateDir: 'app/data/state', pidFile: 'app/data/pid', logging: {{output: 'app/data/new/all.log'}},
               checks: [{{id: 'beat', ttl: 600}}],
               jobs: [{{name: 'a', user: {USER}, exec: 'echo line', dirs: ['app/data/cache'],
                        logging: {{output: 'app/data/a.log', errorOutput: 'app/direct.log'}}}},
                      {{name: 'b', shell: '$PILOTLIGHT check pass beat && $PILOTLIGHT render template app/data/text',
                        dependsOn: {{a: 'exitSuccess'}}, essential: true}}]}}"
        ));
        for _ in 0..2 {
            assert_eq!(sandbox.cli(&["-config", "config.json5"]).code, 0, "{}", sandbox.read("data/new/all.log"));
        }
        assert_eq!(sandbox.read("data/a.log"), "line\nline\n");
        assert!(!sandbox.read("data/new/all.log").contains("is a link"), "{}", sandbox.read("data/new/all.log"));
    }
}

#[test]
#[ignore = "needs root"]
fn a_users_link_leads_to_a_file_in_that_users_folder_but_not_into_a_folder_or_a_mount_of_roots() {
    for (commands, is_read) in [
        ("cp private/secret app/real; ln -s real app/.env", true),
        (
            "mkdir vol; mount -t tmpfs -o uid=1234,mode=755 none vol; cp private/secret vol; ln -s ../vol/secret app/.env",
            false,
        ),
        ("cp -a private app; ln -s private/secret app/.env", false),
        ("touch app/real; mount --bind private/secret app/real; ln -s real app/.env", false),
    ] {
        let config =
            format!("{{jobs: [{{name: 'a', user: {USER}, envFile: 'app/.env', exec: 'true', essential: true}}]}}");
        let ran = run_after(&closed(), &format!("{commands}; chown -h {USER} app/.env"), &config);
        assert_eq!(ran.code, if is_read { 0 } else { 126 }, "{commands}: {ran:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn dirs_gives_away_no_private_folder_of_roots_behind_a_users_link() {
    let (sandbox, job) =
        (closed(), format!("{{name: 'a', user: {USER}, exec: 'true', dirs: 'app/data/cache', essential: true}}"));
    let commands = "install -d -o 1234 home; mv private home/cache; ln -s ../home app/data; chown -h 1234 app/data";
    assert_eq!(run_after(&sandbox, commands, &format!("{{jobs: [{job}]}}")).code, 126);
    assert_eq!(attributes(&sandbox, "home/cache"), (0, 0, 0o700));
}

#[test]
#[ignore = "needs root"]
fn a_log_behind_a_link_that_several_jobs_can_rename_serves_at_each_start() {
    let sandbox = closed();
    let commands = "mkdir -pm 777 logs; mkdir -pm 1777 vol; ln -sf ../vol/log logs/log";
    let config = "{jobs: [{name: 'a', user: 1234, exec: 'echo line', logging: {output: 'logs/log'}}, {name: 'b', user: 1235, exec: 'true'}]}";
    for _ in 0..2 {
        run_after(&sandbox, commands, config).ok();
    }
    assert_eq!(sandbox.read("vol/log"), "line\nline\n");
}

#[test]
#[ignore = "needs root"]
fn render_follows_a_link_that_a_group_can_rename_only_as_far_as_that_group_can_write() {
    let sandbox = closed();
    sandbox.write("in", "new");
    let commands = "install -d -m 775 -g 77 etc; touch etc/real; ln -s real etc/near; ln -s ../private/secret etc/far";
    Ran::of(sandbox.command("sh").args(["-ec", commands])).ok();
    sandbox.cli(&["render", "in", "etc/far"]).fails(1, &[RENAMED]);
    sandbox.cli(&["-config", "in", "-template", "-out", "etc/far"]).fails(1, &[RENAMED]);
    sandbox.cli(&["render", "in", "etc/near"]).ok();
    assert_eq!((&*sandbox.read("private/secret"), &*sandbox.read("etc/real")), (SECRET, "new"));
}

fn attributes(sandbox: &Sandbox, name: &str) -> (u32, u32, u32) {
    let file = sandbox.path(name).metadata().unwrap();
    (file.uid(), file.gid(), file.mode() & 0o7777)
}

#[test]
#[ignore = "needs root"]
fn dirs_changes_no_more_than_it_must() {
    for (before, without, mode, after) in [
        ("install -d -m 755 vol", "", "", Some((USER, USER, 0o755))),
        ("install -d -m 2770 -g 2000 vol", "", "", Some((USER, 2000, 0o2770))),
        ("install -d -m 2770 -g 2000 vol", "", "0750", Some((USER, 2000, 0o2750))),
        ("install -d -m 775 vol", "", "", Some((USER, 0, 0o775))),
        ("", "-fowner", "0700", Some((USER, USER, 0o700))),
        ("install -d -m 755 -o 1234 -g 1234 vol", "-fowner,-dac_override", "0700", Some((USER, USER, 0o700))),
        ("install -d -m 770 -g 1234 vol", "-chown", "", Some((0, USER, 0o770))),
        ("install -d -m 777 vol", "-chown", "0750", Some((0, 0, 0o777))),
        ("install -d -m 755 vol", "-chown", "", None),
    ] {
        let sandbox = closed();
        let mode = if mode.is_empty() { String::new() } else { format!(", mode: '{mode}'") };
        let job =
            format!("{{name: 'a', user: {USER}, exec: 'touch vol/x', essential: true, dirs: [{{path: 'vol'{mode}}}]}}");
        let commands = format!("{before}\nPILOTLIGHT=\"setpriv --bounding-set +kill,{without} $PILOTLIGHT\"");
        let ran = run_after(&sandbox, &commands.replace(", $", " $"), &format!("{{jobs: [{job}]}}"));
        match after {
            Some(after) => assert_eq!((ran.code, attributes(&sandbox, "vol")), (0, after), "{before}: {ran:?}"),
            None => assert!(ran.code == 126 && ran.stdout.contains("CAP_CHOWN"), "{ran:?}"),
        }
    }
}

#[test]
#[ignore = "needs root and setfacl"]
fn render_keeps_the_owner_the_group_and_the_mode_with_whatever_rights_it_has() {
    let member = "--reuid 1234 --regid 1234 --groups 33";
    for (folder, file, rights) in [
        ("777", "chown 0:33 out; chmod 660 out", member),
        ("1777", "chown 0:33 out; chmod 660 out", member),
        ("755", "chown 0:33 out; chmod 660 out", member),
        ("777", "chown 1234:33 out; chmod 640 out", member),
        ("755", "chown 7:33 out; chmod 640 out", "--bounding-set -fowner"),
        ("1777", "chown 9 .; chown 7:33 out; chmod 640 out", "--bounding-set -fowner"),
        ("755", "chown 7:33 out; chmod 640 out", "--bounding-set -chown"),
        ("755", "setfacl -m u:7:r out", "--clear-groups"),
    ] {
        let sandbox = Sandbox::new();
        sandbox.executable("pilotlight", std::fs::read(under_test()).unwrap());
        sandbox.write("in", "new");
        sandbox.write("etc/out", "old, and longer");
        let shell = |line: &str| Ran::of(sandbox.command("sh").args(["-ec", &format!("cd etc; {line}")])).ok();
        let before = shell(&format!("chmod {folder} .; {file}; getfacl out"));
        assert_eq!(shell(&format!("setpriv {rights} ../pilotlight render ../in out; getfacl out")), before);
        assert_eq!((sandbox.read("etc/out"), shell("ls -A")), ("new".to_owned(), "out\n".to_owned()), "{file}");
    }
}
