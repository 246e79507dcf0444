//! The server that these tests deploy: this program itself, when `RELEASE` is in its environment.
//!
//! Files in the sandbox steer it: `hold-RELEASE` and `hold-RELEASE-INSTANCE` delay its listening,
//! `crash-RELEASE` then makes it exit, and `stubborn` makes it ignore SIGTERM. It notes what
//! happens to it in `journal`. A client sends one command a line; any other line comes back.
#![allow(unsafe_code, reason = "running before the test harness, and adopting an inherited listener")]

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::time::Duration;
use std::{env, process, thread};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket;

// SAFETY: the C library calls each function in this section once, before `main`, with a working heap.
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = serve_if_asked;

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn note(what: &str) {
    let line = format!("{what} {} {}\n", variable("RELEASE"), variable("PILOTLIGHT_INSTANCE"));
    File::options().create(true).append(true).open("journal").unwrap().write_all(line.as_bytes()).unwrap();
}

fn exists(name: &str) -> bool {
    Path::new(name).exists()
}

extern "C" fn serve_if_asked() {
    let (Ok(release), Ok(instance), true) =
        (env::var("RELEASE"), env::var("PILOTLIGHT_INSTANCE"), env::var_os("SANDBOX").is_some())
    else {
        return;
    };
    let term = SigSet::from(Signal::SIGTERM);
    term.thread_block().unwrap();
    thread::spawn(move || {
        while term.wait().is_ok() {
            note("term");
            if !exists("stubborn") {
                process::exit(0);
            }
        }
    });
    println!("booting {release}");
    note("start");
    while exists(&format!("hold-{release}")) || exists(&format!("hold-{release}-{instance}")) {
        thread::sleep(Duration::from_millis(10));
    }
    if exists(&format!("crash-{release}")) {
        eprintln!("cannot load {release}");
        process::exit(3);
    }
    let listener = listen();
    thread::scope(|scope| {
        while let Ok((client, _)) = listener.accept() {
            scope.spawn(|| answer(client, &listener));
        }
    });
    loop {
        thread::park();
    }
}

fn listen() -> TcpListener {
    if variable("LISTEN_FDS").is_empty() {
        let port = env::var("OWN_PORT").unwrap_or_else(|_| variable("PORT"));
        return TcpListener::bind(format!("127.0.0.1:{port}")).unwrap();
    }
    assert_eq!([variable("LISTEN_FDS"), variable("LISTEN_PID")], ["1".to_owned(), process::id().to_string()]);
    let name = variable("NOTIFY_SOCKET");
    let address =
        name.strip_prefix('@').map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    UnixDatagram::unbound().unwrap().send_to_addr(b"READY=1", &address.unwrap()).unwrap();
    // SAFETY: the protocol of `LISTEN_FDS` gives descriptor 3 to this process, and nothing else uses it.
    unsafe { TcpListener::from_raw_fd(3) }
}

fn answer(mut client: TcpStream, listener: &TcpListener) -> io::Result<()> {
    let mut reader = BufReader::new(client.try_clone()?);
    loop {
        let mut line = Vec::new();
        reader.read_until(b'\n', &mut line)?;
        match &line[..] {
            b"" => return Ok(()),
            b"who\n" => {
                let who = format!("{} {}\n", variable("RELEASE"), variable("PILOTLIGHT_INSTANCE"));
                client.write_all(who.as_bytes())?;
            }
            b"count\n" => writeln!(client, "{}", io::copy(&mut reader, &mut io::sink())?)?,
            b"listen\n" => {
                client.shutdown(Shutdown::Write)?;
                note(&format!("heard-{}", io::copy(&mut reader, &mut io::sink())?));
            }
            b"flood\n" => {
                let sent = flood(&mut client);
                return std::fs::write("flooded", format!("{sent}\n"));
            }
            b"deafen\n" => {
                socket::shutdown(listener.as_raw_fd(), socket::Shutdown::Both)?;
                client.write_all(b"deaf\n")?;
            }
            b"reset\n" => {
                return Ok(socket::setsockopt(
                    &client,
                    socket::sockopt::Linger,
                    &libc::linger { l_onoff: 1, l_linger: 0 },
                )?);
            }
            request if request.starts_with(b"GET ") => {
                client.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")?;
                return io::copy(&mut reader, &mut io::sink()).map(drop);
            }
            other => client.write_all(other)?,
        }
    }
}

/// Far more than the kernel's buffers hold.
pub const FLOOD_LIMIT: usize = 256 << 20;
/// A flood counts up to this prime again and again, so that a lost or repeated piece shows.
pub const FLOOD_PERIOD: usize = 251;

/// Writes until the client has taken nothing for a while, and gives the number of bytes.
fn flood(client: &mut TcpStream) -> usize {
    let pattern: Vec<u8> = (0..FLOOD_PERIOD * 256).map(|position| (position % FLOOD_PERIOD) as u8).collect();
    client.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let mut sent = 0;
    while let (true, Ok(written)) = (sent < FLOOD_LIMIT, client.write(&pattern[sent % FLOOD_PERIOD..])) {
        sent += written;
    }
    sent
}
