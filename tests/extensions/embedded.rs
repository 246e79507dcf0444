//! Runs a supervisor inside a test, and the test in a process of its own.

use std::ops::Deref;
use std::os::unix::net::UnixStream;

use pilotlight::{Event, EventKind, Pilotlight, Running};
use serde_json::{Value, json};

use crate::support::{DEADLINE, Sandbox, eventually, eventually_some, exchange};

const IS_ALONE: &str = "TEST_IS_ALONE";

/// A supervisor reaps every child of its process, so this program runs itself for the calling test
/// alone. That must pass, and leave no process.
pub fn alone(test: impl FnOnce(&Sandbox)) {
    let sandbox = Sandbox::new();
    if std::env::var_os(IS_ALONE).is_some() {
        std::env::set_current_dir(sandbox.root()).unwrap();
        return test(&sandbox);
    }
    let mut command = sandbox.command(std::env::current_exe().unwrap());
    command.args(["--exact", "--include-ignored", std::thread::current().name().unwrap()]);
    let mut process = sandbox.launch(command.env(IS_ALONE, "1").env("TMPDIR", sandbox.root()), |_| {});
    // Long enough for the test's own deadline to run out first, and say what it waited for.
    let began = std::time::Instant::now();
    while process.is_running() && began.elapsed() < DEADLINE {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    assert_eq!(process.wait(), 0);
    assert!(process.log().contains("1 passed"), "the test has not run");
}

pub struct Embedded(pub Running);

impl Deref for Embedded {
    type Target = Running;

    fn deref(&self) -> &Running {
        &self.0
    }
}

/// Its stop timeout is so long that whatever waits for it fails the test.
pub fn complete(config: Value) -> Value {
    let mut all = json!({"control": {"socket": "control.sock"}, "stateDir": "state", "stopTimeout": "10m"});
    all.as_object_mut().unwrap().extend(config.as_object().unwrap().clone());
    all
}

/// A job that runs until it is stopped, and appends each of its pids to the file of its name.
pub fn lasting(name: &str, keys: Value) -> Value {
    let mut job = json!({"name": name, "shell": format!("echo $$ >> {name}; exec sleep 600"), "restarts": 9});
    job.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    job
}

impl Embedded {
    pub fn start(pilotlight: Pilotlight, config: Value) -> Self {
        Self(pilotlight.start(complete(config)).unwrap_or_else(|error| panic!("{error}")))
    }

    /// Skips all other events.
    #[track_caller]
    pub fn await_event(&self, source: &str, kind: EventKind) -> Event {
        let began = std::time::Instant::now();
        std::iter::from_fn(|| self.next_event(DEADLINE.checked_sub(began.elapsed())?))
            .find(|event| (event.source(), event.kind()) == (source, kind))
            .unwrap_or_else(|| panic!("`{source}` has not emitted `{kind}`"))
    }

    pub fn request(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        let connection = UnixStream::connect("control.sock").unwrap();
        connection.set_read_timeout(Some(DEADLINE)).unwrap();
        exchange(connection, method, path, body).unwrap()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let (code, body) = self.request("GET", "/v3/status", "");
        assert_eq!(code, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    /// Waits until `status --json` has the value at a JSON pointer, and gives the status.
    #[track_caller]
    pub fn await_status(&self, pointer: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        eventually_some(&format!("{pointer} is {value}"), || {
            Some(self.status()).filter(|status| status.pointer(pointer) == Some(&value))
        })
    }

    /// Stops it, asserts that it left no child, and gives its exit code.
    #[track_caller]
    pub fn stop(self) -> u8 {
        let code = self.0.stop();
        assert_eq!(children(), [0; 0]);
        code
    }
}

/// This process's children in order, with those that have ended and are not reaped.
pub fn children() -> Vec<i32> {
    let own = std::process::id().to_string();
    let child = |entry: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        (stat.rsplit_once(") ")?.1.split(' ').nth(1)? == own).then_some(entry.file_name().to_str()?.parse().ok()?)
    };
    let mut children: Vec<i32> = std::fs::read_dir("/proc").unwrap().flatten().filter_map(child).collect();
    children.sort_unstable();
    children
}

/// The pid of a `lasting` job's start of this number, which must be its latest.
#[track_caller]
pub fn pid_of_start(sandbox: &Sandbox, job: &str, number: usize) -> i32 {
    let pids = sandbox.await_lines(job, number);
    assert_eq!(pids.len(), number, "`{job}` has started too often");
    pids[number - 1].parse().unwrap()
}

#[track_caller]
pub fn await_children<const N: usize>(mut pids: [i32; N]) {
    pids.sort_unstable();
    eventually(&format!("the children are {pids:?}"), || children() == pids);
}
