//! The log's thread: reads the pipes, cuts their bytes into lines, and writes them out.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use jiff::Timestamp;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::PollTimeout;
use nix::sys::epoll::{EpollEvent, EpollFlags};
use tokio::sync::oneshot;

use super::format::Formatter;
use super::inbox::{Inbox, LogMessage, OwnLine, Shared, Stream, WAKE_UP};
use super::{Level, LogSettings, Output, Speaker};
use crate::limits;

/// Formatted bytes that are worth a write of their own.
const BATCH_BYTES: usize = 48 * 1024;
/// A pipe that comes nearly full is widened to this, so that its writer need not wait for each read.
const WIDE_PIPE_BYTES: i32 = 256 * 1024;
/// Reads that empty the fullest pipe. More would only follow a writer that is still alive.
const FINAL_READS: usize = 32;
/// Pipes in an ordinary round.
const EVENTS: usize = 256;

pub(super) struct Pump {
    shared: Arc<Shared>,
    /// The pipes that it has begun to read.
    streams: HashMap<u64, Stream>,
    /// One buffer serves every pipe.
    buffer: Box<[u8]>,
    writer: Writer,
    /// Those who wait for the end of this round.
    askers: Vec<oneshot::Sender<()>>,
}

struct Writer {
    shared: Arc<Shared>,
    formatter: Formatter,
    output: Output,
    batch: Vec<u8>,
}

#[derive(PartialEq)]
enum ReadResult {
    Read,
    Empty,
    Closed,
}

impl Pump {
    pub fn new(shared: Arc<Shared>) -> Self {
        let output = Output::stdout();
        let writer = Writer {
            shared: shared.clone(),
            formatter: Formatter::new(&LogSettings::default(), false),
            output,
            batch: Vec::new(),
        };
        Self { shared, streams: HashMap::new(), buffer: vec![0; limits::LINE_BYTES].into(), writer, askers: Vec::new() }
    }

    pub fn run(mut self) {
        loop {
            let mut ready = self.ready(EVENTS, PollTimeout::NONE);
            if ready.iter().any(|event| event.data() == WAKE_UP) {
                let _ = self.shared.wake_up.read();
            }
            let inbox = self.shared.take();
            let round = inbox.round;
            let (own_lines, closing) = self.open(inbox);
            if !own_lines.is_empty() || !self.askers.is_empty() {
                // A process that they report on may have written since the wait, or not have fitted in it.
                ready = self.all_ready();
            }
            // Our lines from before a process began go before its lines. The rest go after them,
            // since they often report that it has ended.
            let describe = |event: &EpollEvent| {
                let has_writer = !event.events().contains(EpollFlags::EPOLLHUP);
                let attached = self.streams.get(&event.data()).map(|stream| stream.attached);
                Some((attached.or_else(|| self.shared.attached_at(event.data(), round))?, event.data(), has_writer))
            };
            let mut readable: Vec<_> = ready.iter().filter_map(describe).collect();
            readable.sort_unstable();
            let mut own_lines = own_lines.iter().peekable();
            for (attached, token, has_writer) in readable {
                while let Some(line) = own_lines.next_if(|line| line.time <= attached) {
                    self.writer.own(line);
                }
                if has_writer { _ = self.read(token) } else { self.read_rest(token) }
            }
            for line in own_lines {
                self.writer.own(line);
            }
            self.askers.clear();
            if let Some(done) = closing {
                self.drain();
                let _ = done.send(());
                return;
            }
            self.writer.flush();
        }
    }

    fn ready(&self, most: usize, timeout: PollTimeout) -> Vec<EpollEvent> {
        let mut events = vec![EpollEvent::empty(); most];
        let count = self.shared.epoll.wait(&mut events, timeout).unwrap_or(0);
        events.truncate(count);
        events
    }

    fn all_ready(&self) -> Vec<EpollEvent> {
        let mut most = EVENTS;
        loop {
            let events = self.ready(most, PollTimeout::ZERO);
            if events.len() < most {
                return events;
            }
            most *= 4;
        }
    }

    fn open(&mut self, inbox: Inbox) -> (Vec<OwnLine>, Option<oneshot::Sender<()>>) {
        let (mut lines, mut closing) = (Vec::new(), None);
        for message in inbox.messages {
            match message {
                LogMessage::Line(line) => lines.push(line),
                LogMessage::Reconfigure(settings, output) => {
                    self.writer.formatter = Formatter::new(&settings, super::use_colour(output.is_terminal()));
                    self.writer.output = output;
                }
                LogMessage::Reopen => self.writer.output.reopen(),
                LogMessage::CatchUp(asker) => self.askers.push(asker),
                LogMessage::Close(done) => closing = Some(done),
            }
        }
        if inbox.lost_lines + inbox.lost_runs > 0 {
            let message = format!(
                "the log was not being read: {} of the supervisor's lines and the output of {} finished streams were dropped",
                inbox.lost_lines, inbox.lost_runs
            );
            lines.push(OwnLine { time: Timestamp::now(), level: Level::Warn, job: None, message });
        }
        (lines, closing)
    }

    /// One read, so that a flood in one pipe starves no other.
    fn read(&mut self, token: u64) -> ReadResult {
        let stream = match self.streams.entry(token) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => match self.shared.take_stream(token) {
                Some(stream) => place.insert(stream),
                None => return ReadResult::Closed,
            },
        };
        let kept = stream.partial.len();
        let filled = match nix::unistd::read(&stream.pipe, &mut self.buffer[kept..]) {
            Ok(count @ 1..) => kept + count,
            Err(Errno::EAGAIN | Errno::EINTR) => return ReadResult::Empty,
            Ok(0) | Err(_) => {
                self.close(token);
                return ReadResult::Closed;
            }
        };
        if filled >= BATCH_BYTES && !std::mem::replace(&mut stream.widened, true) {
            let _ = fcntl(&stream.pipe, FcntlArg::F_SETPIPE_SZ(WIDE_PIPE_BYTES));
        }
        self.buffer[..kept].copy_from_slice(&stream.partial);
        let (lines, partial) = cut(&self.buffer[..filled], filled == self.buffer.len());
        self.writer.lines(lines, &stream.speaker, stream.pid);
        stream.partial = partial.to_vec();
        ReadResult::Read
    }

    fn read_rest(&mut self, token: u64) {
        (0..FINAL_READS).take_while(|_| self.read(token) == ReadResult::Read).for_each(drop);
    }

    fn close(&mut self, token: u64) {
        if let Some(stream) = self.streams.remove(&token) {
            // A child between clone and exec may hold a copy, which would keep it in the set.
            let _ = self.shared.epoll.delete(&stream.pipe);
            self.writer.lines(&stream.partial, &stream.speaker, stream.pid);
        }
    }

    fn drain(&mut self) {
        self.streams.extend(self.shared.take_streams());
        let mut tokens: Vec<(i32, u64)> = self.streams.iter().map(|(token, stream)| (stream.pid, *token)).collect();
        tokens.sort_unstable();
        for (_, token) in tokens {
            self.read_rest(token);
            self.close(token);
        }
        self.writer.flush();
    }
}

/// Parts bytes into whole lines and the start of the next. A line that fills the buffer ends there,
/// though not inside a character.
fn cut(bytes: &[u8], buffer_is_full: bool) -> (&[u8], &[u8]) {
    let end = match memchr::memrchr(b'\n', bytes) {
        Some(newline) => newline + 1,
        None if buffer_is_full => {
            let last_start = bytes.iter().rposition(|byte| byte & 0xc0 != 0x80);
            last_start.filter(|start| *start > 0 && bytes.len() - start <= 4).unwrap_or(bytes.len())
        }
        None => 0,
    };
    bytes.split_at(end)
}

impl Writer {
    fn lines(&mut self, lines: &[u8], speaker: &Speaker, pid: i32) {
        if lines.is_empty() {
            return;
        }
        let time = Timestamp::now();
        self.shared.tails().record(&speaker, time, pid, lines);
        if self.shared.shows(Level::Info) {
            self.formatter.job_lines(&mut self.batch, lines, time, speaker, pid);
        }
        if self.batch.len() >= BATCH_BYTES {
            self.flush();
        }
    }

    fn own(&mut self, line: &OwnLine) {
        self.formatter.own_line(&mut self.batch, line);
    }

    fn flush(&mut self) {
        self.output.write(&self.batch);
        self.batch.clear();
        self.batch.shrink_to(8 * BATCH_BYTES);
    }
}

#[cfg(test)]
mod tests {
    use super::cut;

    #[test]
    fn an_unfinished_line_waits_unless_it_fills_the_buffer() {
        assert_eq!(cut(b"a\nb", false), (&b"a\n"[..], &b"b"[..]));
        assert_eq!(cut(b"ab", false), (&b""[..], &b"ab"[..]));
        assert_eq!(cut(b"ab\xe2\x82", true), (&b"ab"[..], &b"\xe2\x82"[..]));
    }
}
