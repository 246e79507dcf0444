//! Listens at /dev/log, and finds the job that each message is from.

mod message;

use std::fs::{self, Permissions};
use std::io::{self, IoSliceMut};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use nix::sys::signal::killpg;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, UnixCredentials, recv, recvmsg, setsockopt, sockopt};
use nix::unistd::{Pid, getpgid};

use super::inbox::{Inbox, LogMessage, Speech, lock};
use super::lines::cut;
use super::{Speaker, StreamKind, Voice};
use crate::system::process::{ChildPid, descendants, own};
use crate::vocabulary::limits;

const PATH: &str = "/dev/log";
/// How many of the most recently started processes stay in `leaders` even if they have ended.
const LATEST: usize = 64;
/// How often the thread looks whether the log has caught up. Senders wait meanwhile, as they do on a pipe.
const BACKLOG_POLL: Duration = Duration::from_millis(5);
/// How long the exit waits for the messages that are still queued in the socket.
const LAST_MESSAGES: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub(super) struct Syslog(Arc<Mutex<Option<SyslogListener>>>);

struct SyslogListener {
    socket: Arc<UnixDatagram>,
    /// The jobs' main processes, the latest last.
    leaders: Vec<(Arc<ChildPid>, Speaker)>,
    /// The length of `leaders` after ended processes were last removed from it.
    kept: usize,
    /// Disconnects when the thread has ended. It is taken when the socket is closed.
    thread_ended: Option<mpsc::Receiver<()>>,
}

impl Syslog {
    pub fn start(&self, inbox: &Arc<Inbox>) -> io::Result<()> {
        let mut listener = lock(&self.0);
        if listener.is_none() {
            let (socket, syslog, inbox) = (Arc::new(bind()?), self.clone(), inbox.clone());
            let (running, thread_ended) = mpsc::channel();
            let (leaders, thread_ended) = (Vec::new(), Some(thread_ended));
            *listener = Some(SyslogListener { socket: socket.clone(), leaders, kept: 0, thread_ended });
            crate::system::thread::start("syslog", Box::new(move || _ = (receive(&socket, &syslog, &inbox), running)))?;
        }
        Ok(())
    }

    /// Takes no more messages. Those that are queued are still read.
    fn close(&self) -> Option<mpsc::Receiver<()>> {
        let mut listener = lock(&self.0);
        let SyslogListener { socket, thread_ended, .. } = listener.as_mut()?;
        thread_ended.take().inspect(|_| _ = (fs::remove_file(PATH), socket.shutdown(Shutdown::Both)))
    }

    fn is_open(&self) -> bool {
        lock(&self.0).as_ref().is_some_and(|listener| listener.thread_ended.is_some())
    }

    pub fn stop(&self) {
        self.close();
        *lock(&self.0) = None;
    }

    /// As `stop`, once the queued messages have been posted.
    pub fn finish(&self) {
        self.close().map(|thread_ended| thread_ended.recv_timeout(LAST_MESSAGES));
        self.stop();
    }

    pub fn introduce(&self, child: &Arc<ChildPid>, speaker: impl FnOnce() -> Speaker) {
        let Some(SyslogListener { leaders, kept, .. }) = &mut *lock(&self.0) else { return };
        if leaders.len() > 2 * (*kept).max(LATEST) {
            let latest = leaders.split_off(leaders.len() - LATEST);
            leaders.retain(|(leader, _)| is_alive(leader));
            leaders.extend(latest);
            *kept = leaders.len();
        }
        // A start that is repeated on a thread comes here twice, with only a few others in between.
        if !leaders.iter().rev().take(LATEST).any(|(known, _)| Arc::ptr_eq(known, child)) {
            leaders.push((child.clone(), speaker()));
        }
    }

    /// Finds the sender's job by its process group and ancestors. For a sender that has already ended, it falls back to
    /// the message's tag, and then to the only job that is running, if there is just one.
    fn speaker_of(&self, sender: Pid, text: &[u8]) -> Speaker {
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
            .or_else(|| {
                let is_named = |speaker: &Speaker, tag: &[u8]| speaker.name().as_bytes().eq_ignore_ascii_case(tag);
                message::tags(text).find_map(|tag| first(among_leaders(&|_, speaker| is_named(speaker, tag))))
            })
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

fn receive(socket: &UnixDatagram, syslog: &Syslog, inbox: &Inbox) {
    // With room for the credentials alone, the kernel closes any descriptor that is sent along.
    let (mut control, host) = (nix::cmsg_space!(UnixCredentials), own::hostname());
    loop {
        while inbox.is_backed_up() && syslog.is_open() {
            std::thread::sleep(BACKLOG_POLL);
        }
        // A datagram can be as large as its sender's buffer, and what does not fit is lost.
        let length = recv(socket.as_raw_fd(), &mut [0], MsgFlags::MSG_PEEK | MsgFlags::MSG_TRUNC).unwrap_or(0);
        let mut buffer = vec![0; length.max(1)];
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let (length, sender) =
            match recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty()) {
                Ok(message) => match message.cmsgs().map(|mut all| all.next()) {
                    Ok(Some(ControlMessageOwned::ScmCredentials(sender))) if message.bytes > 0 => {
                        (message.bytes, sender.pid())
                    }
                    // Every datagram has credentials, so a read without them means that the socket was shut down.
                    Ok(None) => return,
                    _ if syslog.is_open() => continue,
                    _ => return,
                },
                Err(nix::errno::Errno::EINTR) => continue,
                Err(_) => return,
            };
        let (level, text) = message::parse(&buffer[..length], &host);
        if !text.is_empty() {
            let speaker = syslog.speaker_of(Pid::from_raw(sender), &text);
            let voice = Voice { speaker, pid: sender, stream: StreamKind::Syslog };
            inbox.post(LogMessage::Speech(Speech { voice, level, lines: as_lines(&text) }));
        }
    }
}

/// The text with a newline at its end, and wherever a line has reached the limit.
fn as_lines(mut text: &[u8]) -> Vec<u8> {
    let mut lines = Vec::with_capacity(text.len() + 1);
    while !text.is_empty() {
        let part = if text.len() > limits::LINE_BYTES { cut(&text[..limits::LINE_BYTES], true).0 } else { text };
        lines.extend_from_slice(part);
        lines.extend((!part.ends_with(b"\n")).then_some(b'\n'));
        text = &text[part.len()..];
    }
    lines
}
