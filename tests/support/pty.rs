//! A real pseudo-terminal, as a user at a keyboard sees it.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};

use crate::support::eventually;

pub struct Terminal {
    master: PtyMaster,
    /// What has been shown and not yet matched.
    screen: String,
}

impl Terminal {
    pub fn new() -> Self {
        let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let terminal = Self { master, screen: String::new() };
        terminal.resize(24, 80);
        terminal
    }

    /// Makes the command the leader of a session on this terminal, as a container runtime does.
    pub fn attach(&self, command: &mut Command) {
        let path = ptsname_r(&self.master).unwrap();
        let open = || File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(&path).unwrap();
        command.stdin(open()).stdout(open()).stderr(open());
        // SAFETY: only system calls on plain values.
        unsafe {
            command.pre_exec(|| {
                nix::unistd::setsid()?;
                Errno::result(libc::ioctl(0, libc::TIOCSCTTY, 0))?;
                Ok(())
            });
        }
    }

    pub fn resize(&self, rows: u16, columns: u16) {
        let size = libc::winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
        // SAFETY: this request reads one `winsize` from a valid pointer.
        Errno::result(unsafe { libc::ioctl(self.master.as_raw_fd(), libc::TIOCSWINSZ, &raw const size) }).unwrap();
    }

    pub fn press(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits for the text, and forgets all up to its end. Typed keys are echoed, so it must differ from them.
    #[track_caller]
    pub fn expect(&mut self, text: &str) {
        eventually(&format!("the terminal shows {text:?}"), || {
            let mut shown = Vec::new();
            let _ = self.master.read_to_end(&mut shown);
            self.screen += &String::from_utf8_lossy(&shown);
            self.screen.find(text).map(|at| drop(self.screen.drain(..at + text.len()))).is_some()
        });
    }

    /// Takes an interactive `sh`, whose prompt is `ready> `, through job control, Ctrl-C and a resize.
    pub fn exercise_shell(&mut self) {
        self.expect("ready> ");
        self.press("sh -c 'echo began-$((1+1)); read line; echo got-$line; exec sleep 600'\n");
        self.expect("began-2");
        self.press("\x1a");
        self.expect("ready> ");
        self.press("jobs\n");
        self.expect("Stopped");
        self.expect("ready> ");
        self.press("fg\nword\n");
        self.expect("got-word");
        self.press("\x03");
        self.expect("ready> ");
        self.press("echo code-$?\n");
        self.expect("code-130");
        self.press("sh -c 'trap \"stty size; exit\" WINCH; echo armed-$((1+1)); while :; do sleep 0.05; done'\n");
        self.expect("armed-2");
        self.resize(41, 133);
        self.expect("41 133");
        self.expect("ready> ");
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the end of the terminal's output:\n{}", self.screen);
        }
    }
}
