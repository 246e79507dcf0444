//! Listens at /dev/log, and finds the job that each message is from.

use std::fs::{self, Permissions};
use std::io::{self, IoSliceMut};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex};

use nix::sys::signal::killpg;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt};
use nix::unistd::{Pid, getpgid};

use super::inbox::{LogMessage, Shared, Speech, lock};
use super::{Level, Speaker, StreamKind, Voice};
use crate::limits;
use crate::process::{ChildPid, descendants};

const PATH: &str = "/dev/log";
/// How many of the latest processes are remembered even if they have ended.
const LATEST: usize = 64;

#[derive(Default)]
pub(super) struct Syslog(Mutex<Option<SyslogListener>>);

struct SyslogListener {
    socket: Arc<UnixDatagram>,
    /// The jobs' main processes, the latest last.
    leaders: Vec<(Arc<ChildPid>, Speaker)>,
    /// How many were left after those that had ended were last forgotten.
    kept: usize,
}

impl Syslog {
    pub fn start(&self, shared: &Arc<Shared>) -> io::Result<()> {
        let mut listener = lock(&self.0);
        if listener.is_none() {
            let (socket, shared) = (Arc::new(bind()?), shared.clone());
            *listener = Some(SyslogListener { socket: socket.clone(), leaders: Vec::new(), kept: 0 });
            crate::thread::start("syslog", Box::new(move || receive(&socket, &shared)))?;
        }
        Ok(())
    }

    pub fn stop(&self) {
        if let Some(listener) = lock(&self.0).take() {
            let _ = (fs::remove_file(PATH), listener.socket.shutdown(Shutdown::Both));
        }
    }

    pub fn introduce(&self, child: &Arc<ChildPid>, speaker: impl FnOnce() -> Speaker) {
        let Some(SyslogListener { leaders, kept, .. }) = &mut *lock(&self.0) else { return };
        if leaders.len() > 2 * (*kept).max(LATEST) {
            let latest = leaders.split_off(leaders.len() - LATEST);
            leaders.retain(|(leader, _)| is_alive(leader));
            leaders.extend(latest);
            *kept = leaders.len();
        }
        leaders.push((child.clone(), speaker()));
    }

    /// Goes by the sender's process group and ancestors. A sender that has ended already is known only by the message's
    /// tag, or because one job alone is running.
    fn speaker_of(&self, sender: Pid, tag: &str) -> Speaker {
        let line_of_descent = std::iter::successors(Some(sender), |pid| descendants::parent_of(*pid)).take(32);
        let mut relatives = line_of_descent.flat_map(|pid| [Some(pid), getpgid(Some(pid)).ok()]).flatten();
        let among_leaders = |chosen: &dyn Fn(&ChildPid, &Speaker) -> bool| -> Vec<Speaker> {
            let listener = lock(&self.0);
            let leaders = listener.iter().flat_map(|listener| listener.leaders.iter().rev());
            leaders
                .filter(|(leader, speaker)| chosen(leader, speaker))
                .map(|(_, speaker)| speaker.clone())
                .take(2)
                .collect()
        };
        let first = |speakers: Vec<Speaker>| speakers.into_iter().next();
        relatives
            .find_map(|pid| first(among_leaders(&|leader, _| leader.pid() == Some(pid))))
            .or_else(|| first(among_leaders(&|_, speaker| speaker.name().eq_ignore_ascii_case(tag))))
            .or_else(|| Some(among_leaders(&|leader, _| is_alive(leader))).filter(|all| all.len() == 1).and_then(first))
            .unwrap_or_else(|| Speaker::Job("syslog".into(), None))
    }
}

fn is_alive(leader: &ChildPid) -> bool {
    leader.pid().is_none_or(|pid| killpg(pid, None).is_ok())
}

fn bind() -> io::Result<UnixDatagram> {
    let is_dead = || {
        let refusal = UnixDatagram::unbound().and_then(|probe| probe.connect(PATH)).err().map(|error| error.kind());
        matches!(refusal, Some(io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound))
    };
    if fs::symlink_metadata(PATH).is_ok_and(|file| file.file_type().is_socket() || file.is_symlink()) && is_dead() {
        fs::remove_file(PATH)?;
    }
    let socket = UnixDatagram::bind(PATH)?;
    setsockopt(&socket, sockopt::PassCred, &true)?;
    // Where this is refused, the jobs of our own user can still log.
    let _ = fs::set_permissions(PATH, Permissions::from_mode(0o666));
    Ok(socket)
}

fn receive(socket: &UnixDatagram, shared: &Arc<Shared>) {
    // With room for the credentials alone, the kernel closes any descriptor that is sent along.
    let (mut buffer, mut control) = (vec![0; limits::LINE_BYTES], nix::cmsg_space!(UnixCredentials));
    loop {
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let (length, sender) =
            match recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty()) {
                Ok(message) => match message.cmsgs().map(|mut all| all.next()) {
                    Ok(Some(ControlMessageOwned::ScmCredentials(sender))) => (message.bytes, sender.pid()),
                    // Only the end of the socket comes without credentials.
                    Ok(_) => return,
                    Err(_) => continue,
                },
                Err(nix::errno::Errno::EINTR) => continue,
                Err(_) => return,
            };
        let (level, text) = parse(&String::from_utf8_lossy(&buffer[..length]));
        if !text.is_empty() {
            let tag = text.split(['[', ':', '/']).next().unwrap_or_default();
            let speaker = shared.syslog.speaker_of(Pid::from_raw(sender), tag);
            let voice = Voice { speaker, pid: sender, stream: StreamKind::Syslog };
            shared.post(LogMessage::Speech(Speech { voice, level, lines: (text + "\n").into_bytes() }));
        }
    }
}

/// The level, and the text from its tag on, of a message by RFC 3164 or RFC 5424.
fn parse(message: &str) -> (Level, String) {
    let message = message.trim_end_matches(['\0', '\n']);
    let header = message.strip_prefix('<').and_then(|rest| rest.split_once('>'));
    let Some((priority, rest)) = header.and_then(|(digits, rest)| Some((digits.parse::<u8>().ok()?, rest))) else {
        return (Level::Info, message.to_owned());
    };
    let level = match priority % 8 {
        0..=3 => Level::Error,
        4 => Level::Warn,
        5 | 6 => Level::Info,
        _ => Level::Debug,
    };
    let text = match rest.splitn(7, ' ').collect::<Vec<_>>()[..] {
        ["1", _, _, program, _, _, text] => format!("{program}: {}", text.strip_prefix("- ").unwrap_or(text)),
        // As in `Jan  2 03:04:05 `.
        _ if matches!(rest.as_bytes(), [_, _, _, b' ', _, _, b' ', _, _, b':', _, _, b':', _, _, b' ', ..]) => {
            rest[16..].to_owned()
        }
        _ => rest.to_owned(),
    };
    (level, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_gives_its_level_and_its_text() {
        assert_eq!(parse("<19>Jan  2 03:04:05 smtp[7]: lost\n"), (Level::Error, "smtp[7]: lost".to_owned()));
        assert_eq!(parse("<12>1 2026-01-02T03:04:05Z host app 7 - - slow"), (Level::Warn, "app: slow".to_owned()));
        assert_eq!(parse("<15>python says\0"), (Level::Debug, "python says".to_owned()));
        assert_eq!(parse("<x> no header"), (Level::Info, "<x> no header".to_owned()));
    }
}
