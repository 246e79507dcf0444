//! What all trials share, and the folder and processes of one trial.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use clap::ValueEnum;
use nix::sys::signal::{Signal, kill};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::Result;
use crate::figures::millis;
use crate::options::Options;
use crate::peers::Peer;
use crate::processes::{self, now, poll};

pub const PATIENCE: Duration = Duration::from_secs(60);
/// Jobs that are killed to find the 99th percentile of a restart.
pub const VICTIMS: usize = 200;

pub struct Rig {
    pub options: Options,
    /// The program in job.rs.
    pub job: String,
    pub wrk: Option<PathBuf>,
    programs: BTreeMap<Peer, PathBuf>,
}

impl Rig {
    pub fn new(options: Options) -> Result<Self> {
        let binary = options.binary.canonicalize().map_err(|error| format!("{}: {error}", options.binary.display()))?;
        let job = build_job()?;
        let mut programs = BTreeMap::from([(Peer::Floor, job.clone()), (Peer::Pilotlight, binary)]);
        for &peer in options.peers.as_deref().unwrap_or(Peer::value_variants()) {
            let Some(name) = peer.program() else { continue };
            match find_program(name) {
                Some(path) => _ = programs.insert(peer, path),
                None if options.peers.is_some() => return Err(format!("{name} is not on PATH").into()),
                None => eprintln!("leaving out {peer}: {name} is not on PATH"),
            }
        }
        let wrk = find_program("wrk");
        if wrk.is_none() {
            eprintln!("leaving out the proxy: wrk is not on PATH");
        }
        processes::take_charge()?;
        Ok(Self { options, job: job.display().to_string(), wrk, programs })
    }

    pub fn peers(&self) -> impl Iterator<Item = Peer> {
        self.programs.keys().copied()
    }
}

/// Debian keeps haproxy in /usr/sbin, which only root has on PATH.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path)
        .chain(["/usr/sbin".into()])
        .map(|folder| folder.join(name))
        .find(|path| path.is_file());
    std::path::absolute(found?).ok()
}

fn build_job() -> Result<PathBuf> {
    const SOURCE: &str = include_str!("job.rs");
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (source, program) = (folder.join("job.rs"), folder.join("job"));
    if program.exists() && fs::read_to_string(&source).is_ok_and(|built| built == SOURCE) {
        return Ok(program);
    }
    fs::create_dir_all(folder)?;
    let _ = fs::remove_file(&program);
    fs::write(&source, SOURCE)?;
    let compile = |linking: &[&str]| {
        let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
        rustc.args(["--edition=2024", "-O", "-Cpanic=abort", "-Cstrip=symbols"]).args(linking);
        rustc.arg(&source).arg("-o").arg(&program).status().map(|status| status.success())
    };
    if !compile(&["-Ctarget-feature=+crt-static", "-Crelocation-model=static"])? {
        eprintln!("linking the job dynamically, which makes every start slower");
        compile(&[])?.then_some(()).ok_or("cannot compile the job")?;
    }
    Ok(program)
}

/// A temporary folder, in /dev/shm if that has room for a log and allows scripts, so that no figure depends on a disk.
fn scratch_folder() -> std::io::Result<TempDir> {
    let fits = statvfs("/dev/shm").is_ok_and(|memory| {
        !memory.flags().contains(FsFlags::ST_NOEXEC) && memory.blocks_available() * memory.fragment_size() > 1 << 29
    });
    if fits { tempfile::tempdir_in("/dev/shm") } else { tempfile::tempdir() }
}

/// What a job writes as its first act.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub pid: Pid,
    pub time: Duration,
}

/// One measurement of one peer. Dropping it kills every process that is left.
pub struct Trial<'a> {
    pub rig: &'a Rig,
    pub peer: Peer,
    folder: TempDir,
    stamp_file: File,
    stamped: Vec<u8>,
}

impl<'a> Trial<'a> {
    pub fn new(rig: &'a Rig, peer: Peer) -> Result<Self> {
        processes::check_interrupt()?;
        let folder = scratch_folder()?;
        let stamp_file = File::create_new(folder.path().join("stamps"))?;
        Ok(Self { rig, peer, folder, stamp_file, stamped: Vec::new() })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The peer's program.
    pub fn program(&self) -> Command {
        self.command(&self.rig.programs[&self.peer])
    }

    /// A command that sees only this trial's folder and variables.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.env("STAMPS", self.path("stamps")).env("PILOTLIGHT_SOCKET", self.path("socket"));
        command.current_dir(self.folder.path()).process_group(0).stdin(Stdio::null()).stdout(Stdio::null());
        command
    }

    /// Starts a supervisor, and gives its pid and the time just before.
    pub fn start(&self, mut command: Command) -> Result<Stamp> {
        command.stderr(File::create(self.path("errors"))?);
        let time = now();
        Ok(Stamp { pid: Pid::from_raw(command.spawn()?.id().try_into()?), time })
    }

    /// Waits for a condition, and fails as soon as no process is left to bring it about.
    pub fn until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> Result<bool>) -> Result<()> {
        let is_over = || Ok(processes::are_all_gone() || holds(self)?);
        poll(PATIENCE, Duration::from_millis(5), is_over)?;
        if holds(self)? {
            return Ok(());
        }
        let errors = fs::read_to_string(self.path("errors")).unwrap_or_default();
        Err(format!("gave up waiting for {what}. {}", errors.lines().take(3).collect::<Vec<_>>().join(" ")).into())
    }

    /// Waits until there are `count` stamps, and gives them all.
    pub fn stamps(&mut self, count: usize) -> Result<Vec<Stamp>> {
        self.until(&format!("{count} starts"), |trial| {
            trial.stamp_file.read_to_end(&mut trial.stamped)?;
            Ok(trial.stamped.len() >= count * 16)
        })?;
        let (records, _) = self.stamped.as_chunks::<8>().0.as_chunks::<2>();
        let decode = |[pid, time]: [u64; 2]| Stamp { pid: Pid::from_raw(pid as i32), time: Duration::from_nanos(time) };
        Ok(records.iter().map(|record| decode(record.map(u64::from_ne_bytes))).collect())
    }

    /// Sends a signal, and gives the milliseconds until the next job starts.
    pub fn time_to_start(&mut self, pid: Pid, signal: Signal) -> Result<f64> {
        let (before, sent) = (self.stamps(0)?.len(), now());
        kill(pid, signal)?;
        let started = self.stamps(before + 1)?[before].time;
        Ok(millis(started.checked_sub(sent).ok_or("a job started before the signal")?))
    }

    /// Kills each job once, because a job that keeps failing is restarted after a pause.
    pub fn restart_times(&mut self, jobs: &[Stamp]) -> Result<Vec<f64>> {
        jobs.iter().map(|job| self.time_to_start(job.pid, Signal::SIGKILL)).collect()
    }
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        processes::kill_all();
    }
}
