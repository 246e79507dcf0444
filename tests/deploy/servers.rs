//! Real servers, deployed again and again under load.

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

/// Launched like a supervisor, so that it is killed if the test fails.
fn start_wrk(sandbox: &Sandbox, port: u16, arguments: &[&str]) -> Supervisor {
    sandbox.write("load.lua", SCRIPT);
    let mut wrk = sandbox.command("wrk");
    wrk.args(["-t1", "-c4", "-d10m", "--timeout", "30s", "-s", "load.lua"]).args(arguments);
    Sandbox::new().launch(wrk.arg(format!("http://127.0.0.1:{port}/")), |_| {})
}

/// Ends a load, and gives the number of its requests.
fn assert_no_request_failed(mut load: Supervisor) -> usize {
    load.signal(Signal::SIGINT);
    assert_eq!(load.wait(), 0);
    let printed = load.log();
    let totals = printed.lines().find_map(|line| line.strip_prefix("totals ")).unwrap();
    let totals: Vec<usize> = totals.split(' ').map(|count| count.parse().unwrap()).collect();
    println!("{printed}");
    assert!(totals[0] > 50 && totals[1..].iter().all(|errors| *errors == 0));
    totals[0]
}

fn application(release: u32) -> String {
    format!("def app(_, start):\n    start('200 OK', [('Content-Length', '2')])\n    return [b'{release:02}']\n")
}

fn no_request_fails_in_fifty_deploys(arguments: &str, mode: &str, check: &str) {
    let (sandbox, port) = (Sandbox::new(), free_port());
    sandbox.write("app.py", application(0));
    let mut supervisor = sandbox.start(&format!(
        "{{jobs: [{{name: 'web', exec: 'gunicorn {arguments} app:app', stopGroup: false, env: {{PYTHONDONTWRITEBYTECODE: 1}},
           deploy: {{listen: '127.0.0.1:{port}', mode: '{mode}'}}, checks: [{check}]}}]}}"
    ));
    supervisor.await_job("web", "health", "healthy");
    let served = || http(port, "GET", "/", "").unwrap().1.parse::<u32>().unwrap();

    let load = start_wrk(&sandbox, port, &["-H", "Connection: close"]);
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
    assert_no_request_failed(load);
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

/// Eight clients share a pool of kept-alive connections, never retry, and give each POST a path of its own.
const POSTER: &str = r#"
const http = require('http'), agent = new http.Agent({keepAlive: true});
let sent = 0, failed = 0, ending = false;
const post = path => new Promise(done => {
  const fail = why => { failed++; console.log(path, why); done(); };
  const request = http.request({host: '127.0.0.1', port: process.argv[2], method: 'POST', path, agent}, answer =>
    answer.resume().on('error', fail).on('end', () => answer.statusCode == 200 ? done() : fail(answer.statusCode)));
  request.on('error', fail).end('x'.repeat(300));
});
const client = async () => { while (!ending) { await post(`/post/${sent++}`); await new Promise(on => setTimeout(on, 15)); } };
process.on('SIGINT', () => ending = true);
Promise.all(Array.from({length: 8}, client)).then(() => { console.log('totals', sent, failed); process.exit(); });
"#;

/// The server must append the path of each POST to `posts`.
fn kept_alive_clients_notice_nothing_of_fifty_deploys(command: &str, stop_signal: &str, files: &[(&str, &str)]) {
    let (sandbox, port) = (Sandbox::new(), free_port());
    for (name, content) in [("post.js", POSTER)].iter().chain(files) {
        sandbox.write(name, content);
    }
    let mut supervisor = sandbox.start(&format!(
        "{{jobs: [{{name: 'web', shell: {command:?}, deploy: {{listen: '127.0.0.1:{port}', mode: 'http'}},
           stopSignal: '{stop_signal}', checks: [{{http: 'http://127.0.0.1:$PORT/', interval: '5s'}}]}}]}}"
    ));
    supervisor.await_job("web", "health", "healthy");
    let gets = start_wrk(&sandbox, port, &[]);
    let posts = Sandbox::new().launch(sandbox.command("node").args(["post.js", &port.to_string()]), |_| {});
    sandbox.await_lines("posts", 50);
    for _ in 0..50 {
        sandbox.cli(&["deploy", "web"]).ok();
    }
    assert_no_request_failed(gets);
    let sent = assert_no_request_failed(posts);
    assert_eq!(supervisor.stop(), 0);
    let arrived = sandbox.lines("posts");
    assert_eq!([arrived.len(), arrived.iter().collect::<std::collections::HashSet<_>>().len()], [sent; 2]);
}

#[test]
#[ignore = "needs node and wrk"]
fn node_is_deployed_unnoticed() {
    let server = "require('http').createServer((request, answer) => request.resume().on('end', () => {
        if (request.method == 'POST') require('fs').appendFileSync('posts', request.url + '\\n');
        setTimeout(() => answer.end('ok'), 3);
    })).listen(process.env.PORT)";
    kept_alive_clients_notice_nothing_of_fifty_deploys("node app.js", "TERM", &[("app.js", server)]);
}

#[test]
#[ignore = "needs uvicorn, node and wrk"]
fn uvicorn_is_deployed_unnoticed() {
    let server = "async def app(scope, receive, send):
    assert scope['type'] == 'http'
    while (await receive()).get('more_body'): pass
    if scope['method'] == 'POST':
        with open('posts', 'a') as posts: posts.write(scope['path'] + '\\n')
    await send({'type': 'http.response.start', 'status': 200})
    await send({'type': 'http.response.body', 'body': b'ok'})
";
    kept_alive_clients_notice_nothing_of_fifty_deploys("uvicorn --port $PORT app:app", "TERM", &[("app.py", server)]);
}

#[test]
#[ignore = "needs gunicorn, node and wrk"]
fn gunicorn_with_threads_is_deployed_unnoticed() {
    let server = "def app(request, start):
    request['wsgi.input'].read()
    if request['REQUEST_METHOD'] == 'POST':
        with open('posts', 'a') as posts: posts.write(request['PATH_INFO'] + '\\n')
    start('200 OK', [])
    return [b'ok']
";
    let command = "gunicorn --threads 4 --bind 127.0.0.1:$PORT app:app";
    kept_alive_clients_notice_nothing_of_fifty_deploys(command, "TERM", &[("app.py", server)]);
}

#[test]
#[ignore = "needs nginx, node and wrk"]
fn nginx_is_deployed_unnoticed() {
    let server = "daemon off; pid nginx-PORT.pid; error_log stderr; events {}
        http { log_format path $uri; access_log off; server {
            listen 127.0.0.1:PORT;
            location / { return 200 ok; }
            location /post { access_log posts path; return 200 ok; } } }";
    let command = "sed s/PORT/$PORT/ nginx.in > $PORT.conf; exec nginx -p $PWD -c $PORT.conf";
    // nginx logs a request after it has answered, and SIGTERM ends it without waiting for that.
    kept_alive_clients_notice_nothing_of_fifty_deploys(command, "QUIT", &[("nginx.in", server)]);
}
