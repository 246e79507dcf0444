//! `pilotlight top`: sets up the terminal, and runs the loop that applies updates from the other threads.

mod feeds;
mod keys;
mod look;
mod model;
mod table;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{Sender, channel};

use nix::sys::signal::{SigSet, Signal};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, Event};
use ratatui::crossterm::terminal::{EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode};
use ratatui::crossterm::{cursor, execute};

use super::client::{Ask, Client};
use super::{CliResult, Failure};
use feeds::Feeds;
use look::Look;
use model::{Dashboard, Intent, Update};

/// Restores the terminal when dropped. A panic hook also restores it, before the panic's message is printed.
struct TakenTerminal;

impl TakenTerminal {
    fn take() -> io::Result<Self> {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            drop(Self);
            report(panic);
            std::process::exit(101);
        }));
        let taken = Self;
        enable_raw_mode().and_then(|()| execute!(io::stdout(), EnterAlternateScreen)).map(|()| taken)
    }
}

impl Drop for TakenTerminal {
    fn drop(&mut self) {
        let _ = (execute!(io::stdout(), LeaveAlternateScreen, cursor::Show), disable_raw_mode());
    }
}

pub(super) fn run(client: &Client) -> CliResult {
    if !io::stdin().is_terminal()
        || !io::stdout().is_terminal()
        || std::env::var_os("TERM").is_some_and(|term| term == "dumb")
    {
        return Err(Failure::Error(
            "`top` needs a terminal, as with `docker exec -it`; without one, use `pilotlight status`".to_owned(),
        ));
    }
    client.send(Ask::get("/v3/ping"))?;
    show(client).map_err(|error| Failure::Error(format!("the terminal cannot be used: {error}")))
}

fn show(client: &Client) -> io::Result<()> {
    let (updates, arrivals) = channel();
    follow_signals(updates.clone())?;
    let _taken = TakenTerminal::take()?;
    follow_keys(updates.clone());
    let (mut terminal, look) = (Terminal::new(CrosstermBackend::new(io::stdout()))?, Look::of_environment());
    let (mut dashboard, mut feeds) = (Dashboard::default(), Feeds::start(client, &updates));
    loop {
        terminal.draw(|frame| view::draw(frame, &mut dashboard, look))?;
        feeds.focus(dashboard.selected.as_deref(), dashboard.is_open);
        for update in arrivals.recv().into_iter().chain(arrivals.try_iter()) {
            match dashboard.apply(update) {
                Some(Intent::Quit) => return Ok(()),
                Some(Intent::Command(job, verb)) => feeds.command(job, verb),
                None => {}
            }
        }
    }
}

/// Turns terminating signals into `Update::Quit`, so that the terminal is restored. Call this before starting any other
/// thread, since threads inherit the signal mask.
fn follow_signals(updates: Sender<Update>) -> io::Result<()> {
    let ending = [
        Signal::SIGTERM,
        Signal::SIGINT,
        Signal::SIGQUIT,
        Signal::SIGHUP,
        Signal::SIGUSR1,
        Signal::SIGUSR2,
        Signal::SIGALRM,
    ];
    let ending = SigSet::from_iter(ending);
    ending.thread_block()?;
    std::thread::spawn(move || _ = (ending.wait(), updates.send(Update::Quit)));
    Ok(())
}

fn follow_keys(updates: Sender<Update>) {
    std::thread::spawn(move || {
        while let Ok(event) = event::read() {
            let _ = updates.send(if let Event::Key(key) = event { Update::Key(key) } else { Update::Redraw });
        }
        updates.send(Update::Quit)
    });
}
