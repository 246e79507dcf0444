//! Runs the built binary in a folder of its own, and waits for conditions with a deadline.

pub mod pty;
pub mod seccomp;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::Value;

/// Far above what anything takes, so that a busy machine fails no test.
pub const DEADLINE: Duration = Duration::from_secs(30);

/// The binary under test: `$PILOTLIGHT_UNDER_TEST`, or else the one that cargo has built for the tests.
pub fn under_test() -> &'static str {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let chosen = std::env::var_os("PILOTLIGHT_UNDER_TEST").unwrap_or(env!("CARGO_BIN_EXE_pilotlight").into());
        Path::new(env!("CARGO_MANIFEST_DIR")).join(chosen)
    });
    PATH.to_str().unwrap()
}

/// Polls until `probe` gives a value.
#[track_caller]
pub fn eventually_some<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let (start, mut gap) = (Instant::now(), Duration::from_millis(2));
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "timed out waiting until {what}");
        std::thread::sleep(gap);
        gap = (gap * 2).min(Duration::from_millis(40));
    }
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    eventually_some(what, || condition().then_some(()));
}

/// A loopback port that no other test, in any process, is given while this one lives.
pub fn free_port() -> u16 {
    // Below both the instances' ports and the kernel's ephemeral ones.
    let claim = |port: u16| {
        let lock =
            UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!("pilotlight-test-port-{port}")).ok()?)
                .ok()?;
        let probe = TcpListener::bind(("127.0.0.1", port)).ok()?;
        // Closing it is not enough while another test's child has a copy.
        nix::sys::socket::shutdown(probe.as_raw_fd(), nix::sys::socket::Shutdown::Both).ok()?;
        std::mem::forget(lock);
        Some(port)
    };
    std::iter::repeat_with(|| fastrand::u16(10_000..20_000)).find_map(claim).unwrap()
}

pub fn send(pid: i32, signal: Signal) {
    nix::sys::signal::kill(Pid::from_raw(pid), signal).unwrap();
}

/// Whether the process exists and is no zombie.
pub fn is_alive(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// What a finished command left.
#[derive(Debug)]
pub struct Ran {
    /// 128 + N for a signal.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: exit_code(output.status), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// The stdout of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts the exit code, and that stderr has each of the parts.
    #[track_caller]
    pub fn fails(self, code: i32, parts: &[&str]) -> Self {
        assert!(
            self.code == code && parts.iter().all(|part| self.stderr.contains(part)),
            "wanted {code} and {parts:?}: {self:?}"
        );
        self
    }
}

fn exit_code(status: std::process::ExitStatus) -> i32 {
    status.code().unwrap_or_else(|| 128 + status.signal().unwrap())
}

/// A temporary folder, which is the working folder of all that a test runs.
#[derive(Clone)]
pub struct Sandbox(Arc<tempfile::TempDir>);

impl Sandbox {
    pub fn new() -> Self {
        // Crowds of clients and the claims on ports need more than the usual 1,024.
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(16_384)), hard).unwrap();
        let folder = tempfile::Builder::new().prefix("pl-").tempdir().unwrap();
        // Jobs may run as other users.
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
        Self(Arc::new(folder))
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// Replaces the file in one step, so that no reader sees half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (path, draft) = (self.path(name), self.path(&format!("{name}.draft")));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, content).unwrap();
        fs::rename(draft, &path).unwrap();
        path
    }

    /// Writes an executable file. Another process does the writing: a descriptor of ours could be
    /// inherited by a concurrent test's fork, and make the file busy.
    pub fn executable(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let source = self.write(&format!("{name}.source"), content);
        Ran::of(Command::new("install").arg("-m755").arg(source).arg(self.path(name))).ok();
        self.path(name)
    }

    /// Empty if the file does not exist.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn lines(&self, name: &str) -> Vec<String> {
        self.read(name).lines().map(str::to_owned).collect()
    }

    pub fn exists(&self, name: &str) -> bool {
        self.path(name).exists()
    }

    #[track_caller]
    pub fn await_file(&self, name: &str) {
        eventually(&format!("{name} exists"), || self.exists(name));
    }

    #[track_caller]
    pub fn await_lines(&self, name: &str, count: usize) -> Vec<String> {
        eventually(&format!("{name} has {count} lines"), || self.read(name).matches('\n').count() >= count);
        self.lines(name)
    }

    /// Writes `config.json5`, with a control socket and a state folder in here unless it sets its own.
    pub fn configure(&self, config: &str) {
        let own = [("control:", "control: {socket: 'control.sock'},"), ("stateDir:", "stateDir: 'state',")];
        let added: String = own.iter().filter(|(key, _)| !config.contains(key)).map(|(_, entry)| *entry).collect();
        self.write("config.json5", config.replacen('{', &format!("{{{added}"), 1));
    }

    /// Any program, with an environment of only `PATH`, `SANDBOX` and `PILOTLIGHT` (the binary).
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.root()).env_clear().stdin(Stdio::null());
        command
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("SANDBOX", self.root())
            .env("PILOTLIGHT", under_test());
        command
    }

    /// Runs the binary to its end. It talks to this sandbox's supervisor.
    pub fn cli(&self, arguments: &[&str]) -> Ran {
        Ran::of(self.command(under_test()).env("PILOTLIGHT_SOCKET", self.path("control.sock")).args(arguments))
    }

    pub fn start(&self, config: &str) -> Supervisor {
        self.start_with(config, |_| {})
    }

    /// Stdout goes to the file `stdout` and stderr to `stderr`, unless `adjust` changes that.
    pub fn start_with(&self, config: &str, adjust: impl FnOnce(&mut Command)) -> Supervisor {
        self.configure(config);
        self.launch(self.command(under_test()).args(["-config", "config.json5"]), adjust)
    }

    /// Starts any command line that is, or becomes, a supervisor.
    pub fn launch(&self, command: &mut Command, adjust: impl FnOnce(&mut Command)) -> Supervisor {
        let marker = format!("{:016x}", fastrand::u64(..));
        let file = |name| File::options().create(true).append(true).open(self.path(name)).unwrap();
        adjust(command.env("TEST_RUN", &marker).stdout(file("stdout")).stderr(file("stderr")));
        Supervisor { child: command.spawn().unwrap(), sandbox: self.clone(), marker: format!("TEST_RUN={marker}") }
    }
}

/// Starts a configuration in a new sandbox.
pub fn start(config: &str) -> Supervisor {
    Sandbox::new().start(config)
}

/// A running supervisor. Dropping it kills all that it started.
pub struct Supervisor {
    pub child: Child,
    pub sandbox: Sandbox,
    /// In the environment of each of its descendants.
    marker: String,
}

impl std::ops::Deref for Supervisor {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Supervisor {
    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn signal(&self, signal: Signal) {
        send(self.pid(), signal);
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Its stdout and then its stderr, so far.
    pub fn log(&self) -> String {
        self.read("stdout") + &self.read("stderr")
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log has {text:?}"), || self.log().contains(text));
    }

    /// One request to the control socket, as soon as that exists: the status and the body.
    #[track_caller]
    pub fn request(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        let connection =
            eventually_some("the control socket accepts", || UnixStream::connect(self.path("control.sock")).ok());
        connection.set_read_timeout(Some(DEADLINE)).unwrap();
        exchange(connection, method, path, body).unwrap()
    }

    #[track_caller]
    pub fn await_ready(&self) {
        assert_eq!(self.request("GET", "/v3/ping", "").0, 200);
    }

    /// The job's entry in `status --json`.
    #[track_caller]
    pub fn job(&self, name: &str) -> Value {
        // In a storm of reloads it may be asked to try again.
        let ask = || Some(self.request("GET", &format!("/v3/jobs/{name}"), "")).filter(|(status, _)| *status != 503);
        let (status, body) = eventually_some("the job answers", ask);
        assert_eq!(status, 200, "{body}");
        serde_json::from_str::<Value>(&body).unwrap()["jobs"][0].take()
    }

    /// Waits until a field of the job's status has this value, and gives the whole status.
    #[track_caller]
    pub fn await_job(&self, name: &str, field: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        eventually_some(&format!("{name} has {field} {value}"), || {
            Some(self.job(name)).filter(|job| job[field] == value)
        })
    }

    #[track_caller]
    pub fn await_pid(&self, name: &str) -> i32 {
        self.await_new_pid(name, 0)
    }

    #[track_caller]
    pub fn await_new_pid(&self, name: &str, old: i32) -> i32 {
        eventually_some(&format!("{name} has a new process"), || {
            self.job(name)["pid"].as_i64().map(|pid| pid as i32).filter(|pid| *pid != old)
        })
    }

    /// Itself and its descendants, without zombies.
    pub fn processes(&self) -> Vec<i32> {
        let has_marker = |pid: &i32| {
            fs::read(format!("/proc/{pid}/environ"))
                .is_ok_and(|all| all.split(|byte| *byte == 0).any(|entry| entry == self.marker.as_bytes()))
        };
        fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .filter(has_marker)
            .collect()
    }

    /// Waits until it has exactly one child, as `unshare --fork` has, and gives that child's pid.
    #[track_caller]
    pub fn await_only_child(&self) -> i32 {
        let children = format!("/proc/{0}/task/{0}/children", self.pid());
        eventually_some("it has one child", || fs::read_to_string(&children).ok()?.trim().parse().ok())
    }

    /// Its children that have ended and not been reaped.
    pub fn zombies(&self) -> usize {
        let stats =
            fs::read_dir("/proc").unwrap().filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("stat")).ok());
        stats.filter(|stat| stat.contains(&format!(") Z {} ", self.pid()))).count()
    }

    /// Waits for its exit, asserts that it left no process, and gives its exit code.
    #[track_caller]
    pub fn wait(&mut self) -> i32 {
        let status = eventually_some("the supervisor exits", || self.child.try_wait().unwrap());
        assert_eq!(self.processes(), [0; 0], "processes were left behind");
        exit_code(status)
    }

    /// SIGTERM, and then `wait`.
    #[track_caller]
    pub fn stop(&mut self) -> i32 {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// SIGKILL for it and all that it started, as when a container is killed.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let began = Instant::now();
        for _ in 0..100 {
            let left = self.processes();
            if left.is_empty() {
                return;
            }
            left.iter().for_each(|pid| _ = nix::sys::signal::kill(Pid::from_raw(*pid), Signal::SIGKILL));
            // A dying process loses its environment before its descriptors, and one that was being
            // started holds all of the supervisor's.
            while left.iter().any(|pid| is_alive(*pid)) && began.elapsed() < DEADLINE {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "the end of the supervisor's log:\n{}",
                &log[log.ceil_char_boundary(log.len().saturating_sub(4000))..]
            );
        }
    }
}

/// One HTTP/1.0 request, whose answer is therefore not chunked: the status and the body.
pub fn exchange(
    mut connection: impl Read + Write,
    method: &str,
    path: &str,
    body: &str,
) -> std::io::Result<(u16, String)> {
    connection.write_all(
        format!("{method} {path} HTTP/1.0\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len())
            .as_bytes(),
    )?;
    let mut answer = Vec::new();
    connection.read_to_end(&mut answer)?;
    let answer = String::from_utf8_lossy(&answer);
    let parsed =
        answer.split_once("\r\n\r\n").and_then(|(head, body)| Some((head.get(9..12)?.parse().ok()?, body.to_owned())));
    parsed.ok_or_else(|| std::io::Error::other(format!("not an HTTP answer: {answer:?}")))
}

/// One request to a port on loopback.
pub fn http(port: u16, method: &str, path: &str, body: &str) -> std::io::Result<(u16, String)> {
    let connection = TcpStream::connect(("127.0.0.1", port))?;
    connection.set_read_timeout(Some(DEADLINE))?;
    exchange(connection, method, path, body)
}
