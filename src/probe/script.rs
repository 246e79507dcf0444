//! Checks that run a command.

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;

use super::{HealthOutput, ProbeContext, expand_command};
use crate::system::process::Exit;
use crate::vocabulary::health::{Outcome, Status};
use crate::vocabulary::limits;

/// Where a command's two streams go.
pub(crate) enum Capture {
    Health(HealthOutput),
    Pipe(Arc<OwnedFd>),
}

/// Runs commands in the setting of the checked job.
pub(crate) trait Runner {
    /// Dropping the future kills the command's group.
    fn run(&self, argv: Vec<OsString>, capture: Capture) -> LocalBoxFuture<'static, Exit>;
}

fn run(command: &[OsString], capture: Capture, context: &ProbeContext) -> LocalBoxFuture<'static, Exit> {
    match &context.runner {
        Some(runner) => runner.run(expand_command(command, context.port), capture),
        None => Box::pin(async { Exit::not_started("no supervisor is running") }),
    }
}

/// The command of a `health` block: any failure is critical, and its output goes to the log.
pub(crate) async fn health(command: &[OsString], output: HealthOutput, context: &ProbeContext) -> Outcome {
    match run(command, Capture::Health(output), context).await {
        Exit::Code(0) => Outcome::passing("ok"),
        exit => Outcome::critical(exit.to_string()),
    }
}

/// Runs a script check as Consul does: the exit code decides the status, and the output is kept in the outcome.
pub(crate) async fn check(command: &[OsString], context: &ProbeContext) -> Outcome {
    let (write_end, mut read_end) = match capture_pipe() {
        Ok(ends) => ends,
        Err(error) => return Outcome::critical(format!("cannot start: {error}")),
    };
    let mut output = Vec::new();
    let mut running = pin!(run(command, Capture::Pipe(write_end), context));
    let exit = tokio::select! {
        exit = &mut running => exit,
        () = read_head(&mut read_end, &mut output) => running.await,
    };
    // A detached child may hold the pipe open, so only what is there already is taken.
    let mut rest = [0; limits::CHECK_OUTPUT];
    output.extend_from_slice(nix::unistd::read(&read_end, &mut rest).map_or(&[], |count| &rest[..count]));
    let output = String::from_utf8_lossy(&output);
    match exit {
        Exit::Code(code) if code == 0 || !output.trim().is_empty() => {
            Outcome::new(Status::of_exit_code(code.into()), output)
        }
        Exit::Code(code) => Outcome::new(Status::of_exit_code(code.into()), exit.to_string()),
        _ => Outcome::critical(format!("{exit}\n{output}").trim_end()),
    }
}

/// A pipe whose write end blocks, as programs expect.
pub(crate) fn capture_pipe() -> io::Result<(Arc<OwnedFd>, pipe::Receiver)> {
    let (read_end, write_end) = crate::system::process::streams::shareable_pipe()?;
    Ok((Arc::new(write_end), pipe::Receiver::from_owned_fd(read_end)?))
}

/// Keeps the first 4 KB and discards the rest, since a closed pipe would kill the writer.
async fn read_head(pipe: &mut pipe::Receiver, head: &mut Vec<u8>) {
    let mut chunk = vec![0; limits::CHECK_OUTPUT];
    while let Ok(count @ 1..) = pipe.read(&mut chunk).await {
        head.extend_from_slice(&chunk[..count.min(limits::CHECK_OUTPUT - head.len())]);
    }
}
