//! The example images, built from Debian's packages and run as root and as an arbitrary uid.

use super::engine::{Container, Image};
use crate::support::{Ran, Sandbox, eventually};

const USERS: [&str; 2] = ["--user=0", "--user=54321"];

fn await_health(container: &Container<'_>) {
    eventually("the container is healthy", || container.exec(&["pilotlight", "health", "--strict"]).code == 0);
}

fn get(container: &Container<'_>, port: u16) -> String {
    try_get(container, port).ok()
}

fn try_get(container: &Container<'_>, port: u16) -> Ran {
    let script = format!(r"exec 3<>/dev/tcp/127.0.0.1/{port}; printf 'GET / HTTP/1.0\r\n\r\n' >&3; cat <&3");
    container.exec(&["bash", "-c", &script])
}

#[test]
#[ignore = "needs Docker, nginx, php-fpm and the static binary"]
fn php_serves_and_runs_its_scheduled_job() {
    let image = Image::of_example("php");
    for (user, uid) in USERS.into_iter().zip([33, 54321]) {
        let container = image.start(&[user, "--env=PORT=8081", "--env=TIDY_SCHEDULE=* * * * * *"], &[]);
        await_health(&container);
        assert!(get(&container, 8081).ends_with(&format!("hello from uid {uid}\n")));
        container.await_log("tidied up");
        assert_eq!(container.stop(), 0);
    }
    assert_eq!(image.run(&[], &["php", "-r", "echo 'alone';"]).ok(), "alone");
}

#[test]
#[ignore = "needs Docker, gunicorn, Celery, redis-server and the static binary"]
fn celery_signs_an_order_with_its_secret_after_the_migration() {
    let (image, sandbox) = (Image::of_example("celery"), Sandbox::new());
    let secret = format!("--volume={}:/run/secrets/key:ro", sandbox.write("key", "hunter2\n").display());
    for user in USERS {
        let container = image.start(&[user, &secret, "--env=SECRET_KEY_FILE=/run/secrets/key"], &[]);
        await_health(&container);
        let answer = get(&container, 8080);
        assert!(answer.ends_with("order 1 006da4a1\n"), "{answer}");
        assert_eq!(container.stop(), 0);
        assert!(!container.log().contains("hunter2"));
    }
}

#[test]
#[ignore = "needs Docker, postgresql, libnss-wrapper and the static binary"]
fn postgres_is_set_up_at_its_first_run_only() {
    let image = Image::of_example("postgres");
    for user in USERS {
        let container = image.start(&[user, "--env=POSTGRES_PASSWORD=hunter2"], &[]);
        for _ in 0..2 {
            super::engine::docker(&["start", &container.name]).ok();
            // initdb syncs its files, which takes as long as the disk needs for other tests' images.
            let wait = ["pilotlight", "wait", "initdb", "exitSuccess", "--timeout", "5m"];
            eventually("initdb has succeeded", || container.exec(&wait).code == 0);
            await_health(&container);
            container.exec(&["pilotlight", "wait", "first-run", "exitSuccess"]).ok();
            let notes = container.exec(&["psql", "-At", "host=127.0.0.1 password=hunter2", "-c", "table notes"]);
            assert_eq!((notes.ok(), container.stop()), ("set up\n".to_owned(), 0));
        }
    }
}

#[test]
#[ignore = "needs Docker, supervisor, nginx, php-fpm and the static binary"]
fn debians_supervisord_configuration_runs_with_no_python() {
    let image = Image::of_example("supervisord");
    // Without `-n` it would detach, were it not PID 1.
    for command in [&[][..], &["supervisord"]] {
        let container = image.start(&[], command);
        eventually("both run", || container.exec(&["supervisorctl", "status"]).stdout.matches("RUNNING").count() == 2);
        assert_eq!(container.exec(&["supervisorctl", "restart", "php"]).ok(), "php: stopped\nphp: started\n");
        // RUNNING says only that a program has lasted a second, and not that it listens.
        eventually("php answers", || try_get(&container, 80).stdout.ends_with("hello from php"));
        container.await_log("\"GET / HTTP/1.0\" 200");
        container.exec(&["pilotlight", "health"]).ok();
        assert_eq!(container.exec(&["sh", "-c", "python3 -V"]).code, 127);
        assert_eq!((container.log().contains("staying in the foreground"), container.stop()), (!command.is_empty(), 0));
    }
}
