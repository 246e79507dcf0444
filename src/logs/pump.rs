//! The log's thread: reads the pipes, cuts their bytes into lines, and writes them out.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::PollTimeout;
use nix::sys::epoll::{EpollEvent, EpollFlags};
use tokio::sync::oneshot;

use super::inbox::{Delivery, LogMessage, OwnLine};
use super::lines::{cut, showable_length};
use super::shared::{Shared, Stream, WAKE_UP};
use super::writer::{BATCH_BYTES, Writer};
use super::{Level, Sink};
use crate::vocabulary::limits;

/// How long a line may stay unfinished before it is shown as it is.
const UNFINISHED: Duration = Duration::from_secs(1);
/// How long the exit waits for the jobs' own log files to be written.
const LAST_WRITES: Duration = Duration::from_secs(5);
/// A pipe that is nearly full when read is enlarged to this size, so that its writer need not wait for each read.
const WIDE_PIPE_BYTES: i32 = 256 * 1024;
/// This many reads empty even the fullest pipe. The bound keeps a writer that is still alive from prolonging them.
const FINAL_READS: usize = 32;
/// The most ready pipes that one `epoll_wait` reports in an ordinary round.
const EVENTS: usize = 256;

pub(super) struct Pump {
    shared: Arc<Shared>,
    /// The pipes that the thread has begun to read, by epoll token.
    streams: HashMap<u64, Box<Stream>>,
    /// One buffer serves every pipe.
    buffer: Vec<u8>,
    /// When to look at each stream that has an unfinished line.
    unfinished: BinaryHeap<Reverse<(Instant, u64)>>,
    writer: Writer,
    /// The senders of `LogMessage::CatchUp`, which are dropped at the end of this round.
    askers: Vec<oneshot::Sender<()>>,
}

#[derive(PartialEq)]
enum ReadResult {
    Read,
    Empty,
    Closed,
}

impl Pump {
    pub fn new(shared: Arc<Shared>) -> Self {
        let (writer, buffer) = (Writer::new(shared.clone()), vec![0; limits::LINE_BYTES]);
        Self { shared, streams: HashMap::new(), buffer, unfinished: BinaryHeap::new(), writer, askers: Vec::new() }
    }

    pub fn run(mut self) {
        loop {
            let wait = self.unfinished.peek().map(|Reverse((due, _))| due.saturating_duration_since(Instant::now()));
            let mut ready = self.ready(EVENTS, wait.map(|wait| wait.as_millis() as u16 + 1).into());
            if ready.iter().any(|event| event.data() == WAKE_UP) {
                let _ = self.shared.inbox.wake_up.read();
            }
            let delivery = self.shared.inbox.take();
            let round = delivery.round;
            let (own_lines, closing) = self.open(delivery);
            if !own_lines.is_empty() || !self.askers.is_empty() {
                // Poll again, since a process that the messages are about may have written after the wait above, or may
                // not have been among its `EVENTS` results.
                ready = self.all_ready();
            }
            // The supervisor's lines from before a pipe was attached go before that pipe's lines. Its later lines go
            // after them, since they often report that the process has ended.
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
                if has_writer {
                    self.read(token);
                    self.pause_if_ahead(token);
                } else {
                    self.read_rest(token);
                }
            }
            for line in own_lines {
                self.writer.own(line);
            }
            self.show_unfinished_lines();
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

    fn open(&mut self, delivery: Delivery) -> (Vec<OwnLine>, Option<oneshot::Sender<()>>) {
        let (mut lines, mut closing) = (Vec::new(), None);
        for message in delivery.messages {
            match message {
                LogMessage::Line(line) => lines.push(line),
                LogMessage::Speech(speech) => self.writer.speech(&speech),
                LogMessage::Reconfigure(settings, output) => self.writer.configure(&settings, output),
                LogMessage::Reopen => self.writer.reopen(),
                LogMessage::Resume(tokens) => {
                    tokens.into_iter().for_each(|token| self.listen(token, EpollFlags::EPOLLIN))
                }
                LogMessage::CatchUp(asker) => self.askers.push(asker),
                LogMessage::Close(done) => closing = Some(done),
            }
        }
        if delivery.lost_lines + delivery.lost_runs > 0 {
            let message = format!(
                "the log was not being read: {} of the supervisor's lines and the output of {} finished streams were dropped",
                delivery.lost_lines, delivery.lost_runs
            );
            lines.push(OwnLine { time: Timestamp::now(), level: Level::Warn, job: None, is_aside: false, message });
        }
        (lines, closing)
    }

    /// Reads the pipe only once, so that a flood in one pipe starves no other.
    fn read(&mut self, token: u64) -> ReadResult {
        let stream = match self.streams.entry(token) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => match self.shared.take_stream(token) {
                Some(stream) => place.insert(stream),
                None => return ReadResult::Closed,
            },
        };
        let kept = stream.partial.len();
        let limit = if self.writer.stamps(&stream.sink) { limits::LINE_BYTES } else { limits::UNSTAMPED_LINE_BYTES };
        // A reload may have lowered the limit below the length of the unfinished line.
        let end = (kept + limits::LINE_BYTES).min(limit.max(kept + 1));
        self.buffer.resize(end.max(limits::LINE_BYTES), 0);
        let filled = match nix::unistd::read(&stream.pipe, &mut self.buffer[kept..end]) {
            Ok(count @ 1..) => kept + count,
            Err(Errno::EAGAIN | Errno::EINTR) => return ReadResult::Empty,
            Ok(0) | Err(_) => {
                self.close(token);
                return ReadResult::Closed;
            }
        };
        let continues_burst = std::mem::replace(&mut stream.was_read_full, filled == end);
        stream.burst = (filled - kept).saturating_add(if continues_burst { stream.burst } else { 0 });
        if filled >= BATCH_BYTES && !std::mem::replace(&mut stream.widened, true) {
            let _ = fcntl(&stream.pipe, FcntlArg::F_SETPIPE_SZ(WIDE_PIPE_BYTES));
        }
        self.buffer[..kept].copy_from_slice(&stream.partial);
        let (lines, partial) = cut(&self.buffer[..filled], filled >= limit);
        stream.pass_on(lines, &mut self.writer);
        if kept == 0 || !lines.is_empty() || !stream.is_timed {
            stream.partial_since = Instant::now();
        }
        stream.partial = partial.to_vec();
        if !partial.is_empty() && !std::mem::replace(&mut stream.is_timed, true) {
            self.unfinished.push(Reverse((stream.partial_since + UNFINISHED, token)));
        }
        ReadResult::Read
    }

    fn show_unfinished_lines(&mut self) {
        let now = Instant::now();
        while let Some(&Reverse((_, token))) = self.unfinished.peek().filter(|Reverse((due, _))| *due <= now) {
            self.unfinished.pop();
            let Some(stream) = self.streams.get(&token).filter(|stream| stream.is_timed) else { continue };
            // The rest of the line may be waiting in the pipe, only because a slow output has kept it from being read.
            let is_held_up = matches!(&stream.sink, Sink::File { file, .. } if file.makes_wait(token));
            if !is_held_up {
                self.read(token);
            }
            let Some(stream) = self.streams.get_mut(&token) else { continue };
            let due = if is_held_up { now } else { stream.partial_since } + UNFINISHED;
            if due <= now {
                let held = stream.partial.split_off(showable_length(&stream.partial, stream.burst));
                let shown = std::mem::replace(&mut stream.partial, held);
                stream.pass_on(&shown, &mut self.writer);
            }
            // A part that was held back gets no new timer until more bytes arrive.
            stream.is_timed = due > now && !stream.partial.is_empty();
            self.unfinished.extend(stream.is_timed.then_some(Reverse((due, token))));
        }
    }

    /// Stops reading a pipe whose log file lags. epoll still reports EPOLLHUP when the pipe's writer closes it.
    fn pause_if_ahead(&self, token: u64) {
        if let Some(Stream { sink: Sink::File { file, .. }, .. }) = self.streams.get(&token).map(Box::as_ref)
            && file.makes_wait(token)
        {
            self.listen(token, EpollFlags::empty());
        }
    }

    fn listen(&self, token: u64, flags: EpollFlags) {
        if let Some(stream) = self.streams.get(&token) {
            let _ = self.shared.epoll.modify(&stream.pipe, &mut EpollEvent::new(flags, token));
        }
    }

    fn read_rest(&mut self, token: u64) {
        (0..FINAL_READS).take_while(|_| self.read(token) == ReadResult::Read).for_each(drop);
    }

    fn close(&mut self, token: u64) {
        if let Some(mut stream) = self.streams.remove(&token) {
            // A child between clone and exec may hold a copy of the pipe, which would keep it in the epoll set.
            let _ = self.shared.epoll.delete(&stream.pipe);
            let partial = std::mem::take(&mut stream.partial);
            stream.pass_on(&partial, &mut self.writer);
        }
    }

    fn drain(&mut self) {
        self.streams.extend(self.shared.take_streams());
        let mut tokens: Vec<(i32, u64)> =
            self.streams.iter().map(|(token, stream)| (stream.voice.pid, *token)).collect();
        tokens.sort_unstable();
        for (_, token) in tokens {
            self.read_rest(token);
            self.close(token);
        }
        self.shared.syslog.finish();
        // Closing the pipes may just have posted a check's `Withheld` lines to the inbox.
        let (own_lines, _) = self.open(self.shared.inbox.take());
        own_lines.iter().for_each(|line| self.writer.own(line));
        self.writer.flush();
        self.shared.files.flush(LAST_WRITES);
    }
}

impl Stream {
    fn pass_on(&mut self, lines: &[u8], writer: &mut Writer) {
        writer.lines(lines, &self.voice, &self.sink, self.follows_part);
        self.follows_part = lines.last().map_or(self.follows_part, |last| *last != b'\n');
    }
}
