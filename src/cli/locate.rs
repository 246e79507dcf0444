//! Finds the control socket of the supervisor that a command means.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket, sockopt};

use crate::api::{DEFAULT_SOCKET, SupervisorIdentity, private_sockets};
use crate::config::dialects::format::FileFormat;
use crate::config::{ConfigError, Loader, Origin};
use crate::logs::printable;
use crate::net::sender::{next_sender, pass_credentials};
use crate::system::process::Environment;
use crate::system::process::descendants::proc_is_ours;

/// The timeout for each socket in the first round of a search. It is short, so that a frozen supervisor hardly delays a
/// command that is meant for another one.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const ANSWER_BYTES: u64 = 64 * 1024;

/// How firmly a command's configuration says which supervisor is meant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Naming {
    /// Only the supervisor that runs this configuration matches.
    Exact,
    /// The configuration comes from `$CONTAINERPILOT`, or is a registered format's default file. An image may have
    /// those while its entrypoint runs another file, so a supervisor that is PID 1 is accepted as a fallback.
    Implied,
    /// As in ContainerPilot, the configuration only says where the socket is.
    SocketOnly,
}

/// The supervisor that a command is for.
pub(crate) enum Addressee {
    At(PathBuf),
    Running {
        config: String,
        accepts_init: bool,
    },
    /// Found by a search that a `NamedCommand` supplies.
    Sought(Box<Search>),
    /// No flag, variable or file names a supervisor, so `Finder::nearest` picks one.
    Nearest,
}

type Search = dyn Fn(&Finder<'_>) -> Result<PathBuf, String> + Send + Sync;

/// Finds a supervisor by querying each socket where one may listen.
pub(crate) struct Finder<'a> {
    /// Supplies the registered formats, whose default files may name a socket.
    pub loader: &'a Loader,
    /// How long a supervisor has to answer.
    pub patience: Duration,
}

/// A supervisor that has answered at a socket.
pub(crate) struct Found {
    pub socket: PathBuf,
    /// `None` if the supervisor refuses our user, or is of a version without `/v3/identity`.
    pub identity: Option<SupervisorIdentity>,
    refuses_us: bool,
    /// Whether the supervisor shares this process's PID namespace and root folder.
    pub is_in_our_container: bool,
}

impl Addressee {
    /// Also returns the error, if any, from reading the socket's path out of the configuration file.
    pub fn of(loader: &Loader, naming: Naming) -> (Self, Option<String>) {
        if let Some(socket) = &loader.socket {
            return (Self::At(socket.clone()), None);
        }
        // Every job inherits `$PILOTLIGHT_SOCKET`, so it may point at another supervisor than the one meant. If a flag
        // names a file that sets no socket, the variable is therefore only one of the places to search.
        if let Some(socket) = socket_in_environment().filter(|_| naming != Naming::Exact) {
            return (Self::At(socket), None);
        }
        let in_file = match loader.origin {
            Origin::File(_) | Origin::Inline(_) => socket_in_file(loader),
            Origin::Procfile(_) | Origin::Values(_) | Origin::Nothing => Ok(None),
        };
        let addressee = match (&in_file, loader.origin.name().filter(|_| naming != Naming::SocketOnly)) {
            (Ok(Some(socket)), _) => Self::At(socket_in_environment().unwrap_or_else(|| socket.clone())),
            (_, Some(config)) => Self::Running { config, accepts_init: naming == Naming::Implied },
            (_, None) => socket_in_environment().map_or(Self::Nearest, Self::At),
        };
        (addressee, in_file.err().map(|error| error.to_string()))
    }

    /// The error says which supervisors were found instead.
    pub fn locate(&self, finder: &Finder<'_>) -> Result<PathBuf, String> {
        match self {
            Self::At(socket) => Ok(socket.clone()),
            Self::Running { config, accepts_init } => finder.running(config, *accepts_init),
            Self::Sought(search) => search(finder),
            Self::Nearest => finder.nearest(),
        }
    }
}

fn socket_in_environment() -> Option<PathBuf> {
    std::env::var_os("PILOTLIGHT_SOCKET").filter(|path| !path.is_empty()).map(Into::into)
}

impl Finder<'_> {
    fn running(&self, config: &str, accepts_init: bool) -> Result<PathBuf, String> {
        self.search(&|found| found.runs(config), None).or_else(|(others, silent)| {
            let init = others.iter().find(|found| accepts_init && found.is_init());
            init.map(|init| init.socket.clone()).ok_or_else(|| {
                let (config, others) = (printable(config), list(&others, &silent));
                format!("no supervisor answers for {config}; if one runs it, name its socket with --socket{others}")
            })
        })
    }

    /// Picks the first supervisor of this container at one of the usual sockets, or else PID 1, or else the only one.
    /// If none is found, returns the default socket whoever serves it, since containers may share that on purpose.
    fn nearest(&self) -> Result<PathBuf, String> {
        let usable = |socket: PathBuf| match ask(&socket, self.patience, SearchScope::OurContainer) {
            Ok(found) => Ok(found.filter(|found| !found.refuses_us)),
            Err(Silent) => {
                Err(format!("the supervisor at {} gave no answer in {} s", socket.display(), self.patience.as_secs()))
            }
        };
        if let Some(found) = usable(DEFAULT_SOCKET.into())? {
            return Ok(found.socket);
        }
        let [usual, further] = private_sockets();
        for socket in usual.into_iter().chain(self.sockets_elsewhere()) {
            if let Some(found) = usable(socket)? {
                return Ok(found.socket);
            }
        }
        let found: Vec<Found> =
            further.into_iter().filter_map(|socket| usable(socket).transpose()).collect::<Result<_, _>>()?;
        match (found.iter().find(|found| found.is_init()), &found[..]) {
            (Some(found), _) | (None, [found]) => Ok(found.socket.clone()),
            (None, []) => Ok(DEFAULT_SOCKET.into()),
            (None, _) => {
                Err(format!("several supervisors run; name one with --config or --socket{}", list(&found, &[])))
            }
        }
    }

    /// Searches all known sockets, and `hint`, for a supervisor that `is_meant` accepts. The error holds the other
    /// supervisors that answered, and the sockets that did not answer in time.
    pub fn search(
        &self,
        is_meant: &dyn Fn(&Found) -> bool,
        hint: Option<&Path>,
    ) -> Result<PathBuf, (Vec<Found>, Vec<PathBuf>)> {
        // Containers may share `$PILOTLIGHT_SOCKET` and the default socket on purpose.
        let shared: Vec<PathBuf> = socket_in_environment().into_iter().chain([DEFAULT_SOCKET.into()]).collect();
        let (mut seen, mut others, mut silent) = (HashSet::new(), Vec::new(), Vec::new());
        let mut candidates = (shared.iter().cloned().chain(hint.map(Path::to_owned)))
            .chain(std::iter::once_with(private_sockets).flatten().flatten())
            .chain(self.sockets_elsewhere())
            .filter(|socket| seen.insert(socket.canonicalize().ok()));
        let mut is_the_one = |socket: &PathBuf, patience, silent: &mut Vec<PathBuf>| {
            match ask(
                socket,
                patience,
                if shared.contains(socket) { SearchScope::AnyContainer } else { SearchScope::OurContainer },
            ) {
                Ok(Some(found)) if found.is_in_our_container && is_meant(&found) => return true,
                Ok(found) => others.extend(found),
                Err(Silent) => silent.push(socket.clone()),
            }
            false
        };
        let mut slow = Vec::new();
        let chosen = candidates.find(|socket| is_the_one(socket, FIRST_PATIENCE, &mut slow));
        let chosen = chosen.or_else(|| slow.into_iter().find(|socket| is_the_one(socket, self.patience, &mut silent)));
        chosen
            .or_else(|| others.iter().find(|found| is_meant(found)).map(|found| found.socket.clone()))
            .ok_or((others, silent))
    }

    /// Sockets outside the usual places: those that PID 1 has bound, and those named in the formats' default files.
    /// They are looked up lazily.
    fn sockets_elsewhere(&self) -> impl Iterator<Item = PathBuf> {
        let formats = &self.loader.formats;
        let in_default_file = |format: &Arc<dyn FileFormat>| {
            socket_in_file(&Loader { origin: Origin::File(format.default_file()?), ..self.loader.clone() }).ok()?
        };
        let of_init = std::iter::once_with(|| sockets_of_init(formats)).flatten().flatten();
        of_init.chain(formats.iter().filter_map(in_default_file))
    }
}

/// A line for each supervisor, to follow an error.
pub(crate) fn list(found: &[Found], silent: &[PathBuf]) -> String {
    let describe = |found: &Found| match &found.identity {
        Some(SupervisorIdentity { pid, config: Some(config) }) => format!("pid {pid} runs {}", printable(config)),
        Some(SupervisorIdentity { pid, config: None }) => format!("pid {pid} runs no file"),
        None if found.refuses_us => "one that refuses this user".to_owned(),
        None => "one that does not say what it runs".to_owned(),
    };
    let answered = found.iter().map(|found| (&found.socket, describe(found)));
    let all = answered.chain(silent.iter().map(|socket| (socket, "one that gives no answer".to_owned())));
    all.map(|(socket, what)| format!("\n  found at {}: {what}", socket.display())).collect()
}

impl Found {
    fn is_init(&self) -> bool {
        self.is_in_our_container && self.identity.as_ref().is_some_and(|identity| identity.pid == 1)
    }

    /// Whether this supervisor runs the file `config`. A symlink matches its target, but two symlinks to one file do
    /// not match each other, since they may belong to different projects.
    pub fn runs(&self, config: &str) -> bool {
        let Some(own) = self.identity.as_ref().and_then(|identity| identity.config.as_deref()) else { return false };
        let [(own_entry, own_target), (entry, target)] = [own, config].map(Path::new).map(|path| {
            let entry = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
            (entry(), path.canonicalize().ok())
        });
        own == config
            || (entry.is_some() && (entry == own_entry || entry == own_target))
            || (target.is_some() && target == own_entry)
    }
}

/// A supervisor that has taken the connection, and has not answered in time.
struct Silent;

#[derive(Clone, Copy, PartialEq, Eq)]
enum SearchScope {
    OurContainer,
    AnyContainer,
}

/// `None` where no supervisor within the scope listens.
fn ask(socket: &Path, patience: Duration, scope: SearchScope) -> Result<Option<Found>, Silent> {
    match exchange(socket, patience, scope) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(Silent),
        result => Ok(result.ok().filter(|found| found.is_in_our_container || scope == SearchScope::AnyContainer)),
    }
}

fn exchange(path: &Path, patience: Duration, scope: SearchScope) -> io::Result<Found> {
    // Made by hand, since the timeout must also bound the connect to a supervisor that is frozen.
    let unconnected = socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    let mut stream = UnixStream::from(unconnected);
    stream.set_write_timeout(Some(patience)).and_then(|()| stream.set_read_timeout(Some(patience)))?;
    connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
    // Give up before the request, so that a frozen supervisor in another container cannot delay this command.
    if getsockopt(&stream, sockopt::PeerCredentials).is_ok_and(|peer| peer.pid() == 0)
        && scope == SearchScope::OurContainer
    {
        return Err(io::Error::other("it is in another PID namespace"));
    }
    pass_credentials(&stream);
    stream.write_all(b"GET /v3/identity HTTP/1.0\r\n\r\n")?;
    let (sender, mut answer) = (next_sender(&stream)?, String::new());
    stream.take(ANSWER_BYTES).read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").ok_or(io::ErrorKind::InvalidData)?;
    let identity: Option<SupervisorIdentity> = serde_json::from_str(body).ok();
    // The kernel translates the sender's pid into our namespace. It equals the pid that the supervisor reports only if
    // we share that namespace.
    let is_in_our_container = sender.is_some_and(|sender| {
        identity.as_ref().is_none_or(|identity| identity.pid == sender.pid()) && may_have_our_root(sender.pid())
    });
    Ok(Found {
        socket: path.to_owned(),
        identity,
        refuses_us: head.split(' ').nth(1) == Some("403"),
        is_in_our_container,
    })
}

/// Compares root folders, since the containers of a pod can share a PID namespace. True if /proc cannot tell.
fn may_have_our_root(pid: i32) -> bool {
    let root_of =
        |process: &str| std::fs::metadata(format!("/proc/{process}/root")).map(|root| (root.dev(), root.ino()));
    !proc_is_ours()
        || root_of(&pid.to_string()).ok().zip(root_of("self").ok()).is_none_or(|(theirs, ours)| theirs == ours)
}

/// Where PID 1 listens, if it is this program. `docker exec` passes on neither the entrypoint's flags
/// nor the variables that it sets.
fn sockets_of_init(formats: &[Arc<dyn FileFormat>]) -> Option<Vec<PathBuf>> {
    let program = std::fs::read_link("/proc/1/exe").ok()?;
    if program != std::env::current_exe().ok()? && !formats.iter().any(|format| program.ends_with(format.program())) {
        return None;
    }
    let open: HashSet<PathBuf> =
        std::fs::read_dir("/proc/1/fd").ok()?.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok()).collect();
    let table = std::fs::read("/proc/1/net/unix").ok()?;
    let bound_path = |row: &str| {
        let (columns, path) = row.split_at(row.find(" /")?);
        open.contains(Path::new(&format!("socket:[{}]", columns.split_whitespace().last()?)))
            .then(|| path.trim_start().into())
    };
    Some(String::from_utf8_lossy(&table).lines().filter_map(bound_path).collect())
}

fn socket_in_file(loader: &Loader) -> Result<Option<PathBuf>, ConfigError> {
    loader.control_socket(loader.source()?, &Environment::inherited())
}
