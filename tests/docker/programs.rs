//! Debian's own servers under PID 1, stopped by `docker stop` in the middle of their work.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use super::engine::{Container, Image};
use crate::support::{DEADLINE, Ran, Sandbox, eventually, eventually_some, exchange};

/// The sandbox is /srv in the container, and its working folder.
fn start<'a>(image: &'a Image, shared: &Sandbox, flags: &[&str], arguments: &[&str]) -> Container<'a> {
    let volume = format!("--volume={}:/srv", shared.root().display());
    image.start(&[&["--volume=/usr:/usr:ro", &volume, "--workdir=/srv"], flags].concat(), arguments)
}

/// Stops the container, calls `meanwhile`, and gives the exit code.
fn stop_during(container: &Container<'_>, meanwhile: impl FnOnce()) -> i32 {
    std::thread::scope(|scope| {
        let stopping = scope.spawn(|| container.stop());
        meanwhile();
        stopping.join().unwrap()
    })
}

fn connect(shared: &Sandbox, socket: &str) -> UnixStream {
    let connection = eventually_some("the server accepts", || UnixStream::connect(shared.path(socket)).ok());
    connection.set_read_timeout(Some(DEADLINE)).unwrap();
    connection
}

#[test]
#[ignore = "needs Docker, nginx and the static binary"]
fn nginx_finishes_a_download() {
    const SIZE: usize = 20_000_000;
    let as_job = "{jobs: [{name: 'nginx', shell: \"nginx -g 'daemon off;'\", stopSignal: 'QUIT', killTimeout: 600,
                           essential: true}]}";
    let beside = "{stopTimeout: 600, jobs: [{name: 'side', exec: 'sleep 600'}]}";
    let ways: [(&str, &[&str]); 2] =
        [("TERM", &["-config", as_job]), ("QUIT", &["-config", beside, "--", "nginx", "-g", "daemon off;"])];
    let image = Image::with_installed_programs();
    for (stop_signal, arguments) in ways {
        let shared = Sandbox::new();
        shared.write("large", vec![b'x'; SIZE]);
        let site = shared.write("site.conf", "server { listen unix:/srv/web.sock; root /srv; }");
        let site = format!("--volume={}:/etc/nginx/conf.d/site.conf", site.display());
        let container = start(&image, &shared, &[&site, "--stop-signal", stop_signal], arguments);

        let (mut download, mut received) = (connect(&shared, "web.sock"), vec![0; 1000]);
        download.write_all(b"GET /large HTTP/1.0\r\n\r\n").unwrap();
        download.read_exact(&mut received).unwrap();
        let code = stop_during(&container, || {
            eventually("nginx accepts no more", || UnixStream::connect(shared.path("web.sock")).is_err());
            download.read_to_end(&mut received).unwrap();
            drop(download);
        });
        let body = received.iter().rev().take_while(|byte| **byte == b'x').count();
        assert_eq!((body, code), (SIZE, 0), "{arguments:?}");
    }
}

/// Notes that it has begun, and then works until the test lets it finish.
const WORK: &str = "
import os, time
def work():
    open('began', 'w').close()
    while not os.path.exists('go'):
        time.sleep(0.02)
";

#[test]
#[ignore = "needs Docker, Celery, redis-server and the static binary"]
fn a_celery_worker_finishes_its_task() {
    let (image, shared) = (Image::with_installed_programs(), Sandbox::new());
    let task = "import celery\napp = celery.Celery(broker='redis://127.0.0.1')\n\
                @app.task\ndef task():\n    work()\n    open('done', 'w').close()\n";
    shared.write("tasks.py", format!("{WORK}{task}"));
    let config = "{jobs: [
        {name: 'redis', exec: 'redis-server', health: {tcp: '127.0.0.1:6379', interval: 1}},
        {name: 'worker', shell: 'celery -A tasks worker --concurrency 2', user: 'nobody', dependsOn: {redis: 'healthy'},
         stopGroup: false, killTimeout: 600, essential: true},
        {name: 'call', exec: 'celery -A tasks call tasks.task', dependsOn: {redis: 'healthy'}}]}";
    let container = start(&image, &shared, &["--env=PYTHONDONTWRITEBYTECODE=1"], &["-config", config]);
    shared.await_file("began");
    let code = stop_during(&container, || {
        container.await_log("Warm shutdown");
        shared.write("go", "");
    });
    assert_eq!((shared.exists("done"), code), (true, 0));
}

#[test]
#[ignore = "needs Docker, gunicorn and the static binary"]
fn gunicorn_from_a_procfile_finishes_its_request() {
    let (image, shared) = (Image::with_installed_programs(), Sandbox::new());
    shared.write(
        "app.py",
        format!("{WORK}def app(_, start):\n    work()\n    start('200 OK', [])\n    return [b'done']\n"),
    );
    shared.write("Procfile", "web: gunicorn --bind unix:/srv/web.sock app:app\n");
    let container = start(&image, &shared, &["--env=PYTHONDONTWRITEBYTECODE=1"], &["--procfile", "Procfile"]);
    let connection = connect(&shared, "web.sock");
    let request = std::thread::spawn(move || exchange(connection, "GET", "/", "").unwrap());
    shared.await_file("began");
    let code = stop_during(&container, || {
        container.await_log("Handling signal: term");
        shared.write("go", "");
    });
    assert_eq!((request.join().unwrap(), code), ((200, "done".to_owned()), 0));
}

#[test]
#[ignore = "needs Docker, php-fpm, cgi-fcgi and the static binary"]
fn php_fpm_as_another_user_logs_to_dev_stderr_and_finishes_its_request() {
    let (image, shared) = (Image::with_installed_programs(), Sandbox::new());
    shared.write("work.php", "<?php touch('/srv/began'); while (!file_exists('/srv/go')) usleep(20000); echo 'done';");
    shared.write(
        "fpm.conf",
        "[global]\nerror_log = /dev/stderr\nprocess_control_timeout = 600\n\
         [www]\nlisten = /srv/php.sock\npm = static\npm.max_children = 2\naccess.log = /dev/stdout\n",
    );
    let config = "{jobs: [{name: 'app', user: 'www-data', killTimeout: 600}]}";
    let arguments = ["-config", config, "--", "sh", "-c", "exec /usr/sbin/php-fpm?.? --nodaemonize -y fpm.conf"];
    let container = start(&image, &shared, &["--stop-signal=QUIT"], &arguments);
    container.await_log("ready to handle connections");

    let mut client = shared.command("cgi-fcgi");
    client.args(["-bind", "-connect", "php.sock"]).env("SCRIPT_FILENAME", "/srv/work.php").env("REQUEST_METHOD", "GET");
    let request = std::thread::spawn(move || Ran::of(&mut client).ok());
    shared.await_file("began");
    let code = stop_during(&container, || {
        container.await_log("Finishing");
        shared.write("go", "");
    });
    assert!(request.join().unwrap().ends_with("done") && code == 0, "exit code {code}");
}

#[test]
#[ignore = "needs Docker, libnss-myhostname and the static binary"]
fn a_look_up_loads_none_of_the_images_name_service_modules() {
    let (image, shared) = (Image::with_installed_programs(), Sandbox::new());
    let services = shared.write("nsswitch.conf", "hosts: files myhostname dns\n");
    let flags = [&*format!("--volume={}:/etc/nsswitch.conf", services.display()), "--dns=127.0.0.1"];
    let config = "{checks: [{id: 'far', tcp: 'unknown.invalid:1', interval: 1}]}";
    let container = start(&image, &shared, &flags, &["-config", config]);
    eventually("the look-up has failed", || {
        container.exec(&["/pilotlight", "status"]).stdout.contains("cannot resolve")
    });
    let mapped = container.exec(&["cat", "/proc/1/maps"]).ok();
    assert!(!mapped.contains(".so"), "{mapped}");
}

#[test]
#[ignore = "needs Docker, python3 and the static binary"]
fn an_oom_kill_is_named_with_the_limit_and_another_users_shared_pages_count_once() {
    let (image, shared) = (Image::with_installed_programs(), Sandbox::new());
    shared.write("workers.py", crate::jobs::usage::WORKERS);
    let config = "{jobs: [
        {name: 'workers', shell: 'python3 workers.py > ready', user: 'nobody'},
        {name: 'hog', exec: 'tail /dev/zero', oomScoreAdj: 1000, autostart: false},
        {name: 'alert', shell: 'echo $PILOTLIGHT_EVENT_DETAIL > detail', when: {source: 'hog', once: 'exitFailed'}},
        {name: 'victim', exec: 'sleep 600'}]}";
    let container = start(&image, &shared, &["--memory=160m", "--memory-swap=160m"], &["-config", config]);
    let job = |name| container.exec(&["/pilotlight", "status", name, "--json"]).json()["jobs"][0].take();
    shared.await_lines("ready", 4);
    assert!((60 << 20..100 << 20).contains(&job("workers")["memoryBytes"].as_u64().unwrap()), "{}", job("workers"));

    container.exec(&["/pilotlight", "start", "hog"]);
    let words = "killed by the kernel's OOM killer: out of memory at the container's limit of 160 MiB";
    container.await_log(words);
    assert_eq!((&*shared.await_lines("detail", 1)[0], job("hog")["reason"].as_str()), (words, Some(words)));
    container.exec(&["sh", "-c", &format!("kill -9 {}", job("victim")["pid"])]).ok();
    container.await_log("victim: killed by SIGKILL");
}
