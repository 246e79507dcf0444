//! A kind of check that sends PING to a Redis server.
//!
//! ```json5
//! {jobs: [{
//!   name: "cache",
//!   exec: "redis-server",
//!   checks: [{redis: {address: "localhost:6379"}, interval: "5s", check_restart: {limit: 3}}],
//! }]}
//! ```

use std::io;
use std::process::ExitCode;

use pilotlight::{Outcome, Pilotlight, Probe, ProbeContext, Status, async_trait};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

const LONGEST_REPLY: u64 = 1024;

/// Passes when a Redis server answers PING, and warns while it loads its data.
#[derive(serde::Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct RedisPing {
    /// The server's `host:port`. Under `deploy`, `$PORT` is the instance's port.
    address: String,
    /// The password, if the server wants one.
    password: Option<String>,
}

#[async_trait(?Send)]
impl Probe for RedisPing {
    // The supervisor applies the timeout.
    async fn probe(&self, context: &ProbeContext) -> Outcome {
        let address = context.expand(&self.address);
        match self.ping(&address).await {
            Ok(reply) if reply == "+PONG" => Outcome::passing("PONG"),
            Ok(reply) if reply.starts_with("-LOADING") => Outcome::new(Status::Warning, &reply[1..]),
            Ok(reply) => Outcome::critical(format!("{address} answered {reply:?}")),
            Err(error) => Outcome::critical(format!("{address}: {error}")),
        }
    }

    fn validate(&self) -> Result<(), String> {
        if self.address.contains(':') { Ok(()) } else { Err("`address` needs a port, as in localhost:6379".into()) }
    }
}

impl RedisPing {
    async fn ping(&self, address: &str) -> io::Result<String> {
        let mut server = BufReader::new(TcpStream::connect(address).await?);
        if let Some(password) = &self.password {
            let reply = ask(&mut server, &["AUTH", password]).await?;
            if reply != "+OK" {
                return Ok(reply);
            }
        }
        ask(&mut server, &["PING"]).await
    }
}

/// Sends one command, and reads a reply of one line.
async fn ask(server: &mut BufReader<TcpStream>, command: &[&str]) -> io::Result<String> {
    let words: String = command.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    server.write_all(format!("*{}\r\n{words}", command.len()).as_bytes()).await?;
    let mut reply = String::new();
    server.take(LONGEST_REPLY).read_line(&mut reply).await?;
    Ok(reply.trim_end().to_owned())
}

fn main() -> ExitCode {
    Pilotlight::new().check::<RedisPing>("redis").main()
}
