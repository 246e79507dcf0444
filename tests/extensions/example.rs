//! Runs the programs of `examples/`.

use std::ops::Deref;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::{Ran, Sandbox, Supervisor, eventually_some};

/// An example, with a folder to run in.
pub struct Example {
    program: PathBuf,
    sandbox: Sandbox,
}

impl Example {
    pub fn new(name: &str) -> Self {
        let program = Path::new(env!("CARGO_BIN_EXE_pilotlight")).with_file_name("examples").join(name);
        assert!(program.exists(), "`cargo test --test` builds no examples; run `cargo build --examples` first");
        Self { program, sandbox: Sandbox::new() }
    }

    pub fn start(&self, config: &str) -> Supervisor {
        self.configure(config);
        self.launch(self.command(&self.program).args(["-config", "config.json5"]), |_| {})
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        Ran::of(self.command(&self.program).env("PILOTLIGHT_SOCKET", self.path("control.sock")).args(arguments))
    }

    pub fn validate(&self, config: &str) -> Ran {
        self.write("draft.json5", config);
        self.run(&["validate", "draft.json5"])
    }

    /// The schema of the block at a JSON pointer.
    pub fn schema_at(&self, pointer: &str) -> Value {
        let schema = self.run(&["schema"]).json();
        let reference = schema.pointer(pointer).and_then(|block| block["$ref"].as_str()).expect(pointer);
        schema.pointer(&reference[1..]).expect(reference).clone()
    }
}

impl Deref for Example {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

/// Waits until the text at a JSON pointer into `status --json` contains `part`, and gives the status.
#[track_caller]
pub fn await_status(supervisor: &Supervisor, pointer: &str, part: &str) -> Value {
    eventually_some(&format!("{pointer} has {part:?}"), || {
        let status: Value = serde_json::from_str(&supervisor.request("GET", "/v3/status", "").1).ok()?;
        status.pointer(pointer)?.as_str()?.contains(part).then_some(status)
    })
}
