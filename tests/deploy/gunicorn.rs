//! A real server, deployed again and again under load.

use crate::support::*;

/// Paces the load, and prints its totals: the requests, and then each kind of error.
const SCRIPT: &str = r#"
function delay() return 10 end
function done(summary)
  local errors = summary.errors
  print(string.format("totals %d %d %d %d %d %d",
    summary.requests, errors.connect, errors.read, errors.write, errors.status, errors.timeout))
end
"#;

fn application(release: u32) -> String {
    format!("def app(_, start):\n    start('200 OK', [('Content-Length', '2')])\n    return [b'{release:02}']\n")
}

fn no_request_fails_in_fifty_deploys(arguments: &str, mode: &str, check: &str) {
    let (sandbox, port) = (Sandbox::new(), free_port());
    sandbox.write("app.py", application(0));
    sandbox.write("load.lua", SCRIPT);
    let mut supervisor = sandbox.start(&format!(
        "{{jobs: [{{name: 'web', exec: 'gunicorn {arguments} app:app', stopGroup: false, env: {{PYTHONDONTWRITEBYTECODE: 1}},
           deploy: {{listen: '127.0.0.1:{port}', mode: '{mode}'}}, checks: [{check}]}}]}}"
    ));
    supervisor.await_job("web", "health", "healthy");
    let served = || http(port, "GET", "/", "").unwrap().1.parse::<u32>().unwrap();

    // Launched like a supervisor, so that it is killed if the test fails.
    let (report, mut wrk) = (Sandbox::new(), sandbox.command("wrk"));
    wrk.args(["-t1", "-c4", "-d10m", "--timeout", "30s", "-s", "load.lua", "-H", "Connection: close"]);
    let mut load = report.launch(wrk.arg(format!("http://127.0.0.1:{port}/")), |_| {});
    for release in 1..=50 {
        if release == 25 {
            sandbox.write("app.py", "import a_module_that_is_missing\n");
            sandbox.cli(&["deploy", "web"]).fails(1, &["crashed-error"]);
            assert_eq!(served(), 24);
        }
        sandbox.write("app.py", application(release));
        sandbox.cli(&["deploy", "web"]).ok();
        assert_eq!(served(), release);
    }
    load.signal(Signal::SIGINT);
    assert_eq!(load.wait(), 0);

    let printed = load.log();
    let totals = printed.lines().find_map(|line| line.strip_prefix("totals ")).unwrap();
    let totals: Vec<u64> = totals.split(' ').map(|count| count.parse().unwrap()).collect();
    println!("{printed}");
    assert!(totals[0] > 500 && totals[1..] == [0; 5]);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs gunicorn and wrk"]
fn no_request_fails_in_fifty_deploys_behind_the_proxy() {
    no_request_fails_in_fifty_deploys(
        "--bind 127.0.0.1:$PORT",
        "proxy",
        "{http: 'http://127.0.0.1:$PORT/', interval: '5s'}",
    );
}

/// Without `--preload` gunicorn says that it is ready before it has loaded the application.
#[test]
#[ignore = "needs gunicorn and wrk"]
fn no_request_fails_in_fifty_deploys_on_an_inherited_socket() {
    no_request_fails_in_fifty_deploys("--preload", "socket", "{notify: true}");
}
