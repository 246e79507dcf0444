//! An actor that emits `changed` when a file in a folder is written, moved or deleted.
//!
//! ```json5
//! {
//!   extensions: {files: {folder: "/etc/nginx/conf.d", suffix: ".conf"}},
//!   jobs: [{name: "reload", exec: "nginx -s reload", when: {source: "files", each: "changed"}}],
//! }
//! ```
//!
//! The job finds the file's name in `PILOTLIGHT_EVENT_DETAIL`.

use std::convert::Infallible;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use nix::sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify};
use pilotlight::actix::prelude::*;
use pilotlight::{Event, Extension, Host, Pilotlight};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

const RETRY: Duration = Duration::from_millis(500);

/// Emits `changed` when a file in a folder is written, moved or deleted.
#[derive(Clone, serde::Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct FilesConfig {
    /// The folder, without its subfolders. It need not exist yet.
    folder: PathBuf,
    /// Only files whose names end in this count.
    #[serde(default)]
    suffix: String,
}

#[derive(Clone)]
struct FileWatcher {
    config: FilesConfig,
    host: Host,
    changes: f64,
}

impl Extension for FileWatcher {
    type Config = FilesConfig;
    const EVENTS: &[&str] = &["changed"];

    fn validate(config: &FilesConfig) -> Result<(), String> {
        if config.suffix.contains('/') { Err("`suffix` ends a file's name, so it has no `/`".into()) } else { Ok(()) }
    }

    fn new(config: &FilesConfig, host: Host) -> Self {
        Self { config: config.clone(), host, changes: 0.0 }
    }
}

impl Actor for FileWatcher {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let mut watcher = self.clone();
        // What the context runs ends with the actor, and its panic is the actor's fault.
        ctx.spawn(fut::wrap_future(async move {
            loop {
                let Err(error) = watcher.watch().await;
                watcher.host.set_status(format!("cannot watch {}: {error}", watcher.config.folder.display()));
                tokio::time::sleep(RETRY).await;
            }
        }));
    }
}

/// It subscribes to nothing.
impl Handler<Event> for FileWatcher {
    type Result = ();

    fn handle(&mut self, _: Event, _: &mut Context<Self>) {}
}

impl FileWatcher {
    async fn watch(&mut self) -> io::Result<Infallible> {
        // Without CLOEXEC every job would inherit the descriptor.
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        let of_files = Flags::IN_CLOSE_WRITE | Flags::IN_MOVE | Flags::IN_DELETE;
        inotify.add_watch(&self.config.folder, of_files | Flags::IN_MOVE_SELF | Flags::IN_ONLYDIR)?;
        #[expect(unsafe_code, reason = "tokio has no safe way to wait for this kind of descriptor")]
        // SAFETY: the borrow keeps the descriptor open for as long as it is registered.
        let readiness = unsafe { AsyncFd::register(inotify.as_fd()) }?;
        self.host.set_status(format!("watching {}", self.config.folder.display()));
        loop {
            for change in readiness.async_io(Interest::READABLE, |_| Ok(inotify.read_events()?)).await? {
                if change.mask.intersects(Flags::IN_IGNORED | Flags::IN_MOVE_SELF) {
                    return Err(io::Error::other("the folder is gone"));
                }
                let name = change.name.unwrap_or_default().to_string_lossy().into_owned();
                // After an overflow, any file may have changed.
                if name.ends_with(&self.config.suffix) || change.mask.contains(Flags::IN_Q_OVERFLOW) {
                    self.changes += 1.0;
                    self.host.set_metric("changes", self.changes);
                    self.host.emit("changed", name);
                }
            }
        }
    }
}

fn main() -> ExitCode {
    Pilotlight::new().actor::<FileWatcher>("files").main()
}
