//! Images, containers and networks that are removed when their test ends.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{DEADLINE, Ran, Sandbox, eventually, eventually_some};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

pub fn static_binary() -> PathBuf {
    let path =
        Path::new(PROJECT).join(std::env::var_os("PILOTLIGHT_STATIC").unwrap_or("target/release/pilotlight".into()));
    assert!(path.is_file(), "{} is missing: run `cargo static`, or set PILOTLIGHT_STATIC", path.display());
    path
}

pub fn installed(program: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap();
    let found = std::env::split_paths(&path).map(|folder| folder.join(program)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{program} is not on PATH"))
}

/// The flags that lend a container one of this machine's programs, as `/NAME`, with its libraries.
pub fn lend(program: &str) -> Vec<String> {
    let path = installed(program);
    let libraries = Ran::of(Command::new("ldd").arg(&path)).stdout;
    let libraries = libraries.split_whitespace().filter(|word| word.starts_with('/'));
    let mounts = libraries.map(|library| format!("--volume={library}:{library}:ro"));
    mounts.chain([format!("--volume={}:/{program}:ro", path.display())]).collect()
}

pub fn docker(arguments: &[&str]) -> Ran {
    Ran::of(Command::new("docker").args(arguments))
}

fn unique_name() -> String {
    format!("pilotlight-test-{:016x}", fastrand::u64(..))
}

pub struct Image {
    pub name: String,
    /// The image that it was copied from.
    _source: Option<Box<Image>>,
}

impl Image {
    /// Without the cache no two tests share a layer, so each can remove its own.
    fn build(context: &Sandbox, source: Option<Self>) -> Result<Self, Ran> {
        let image = Self { name: unique_name(), _source: source.map(Box::new) };
        let folder = context.root().to_str().unwrap();
        let ran = docker(&["build", "--no-cache", "--force-rm", "--network=none", "--tag", &image.name, folder]);
        if ran.code == 0 {
            return Ok(image);
        }
        // The builder leaves the last step that succeeded.
        let last_step =
            ran.stdout.lines().rev().filter_map(|line| line.strip_prefix(" ---> ")).find(|id| id.len() == 12);
        last_step.map(|id| docker(&["rmi", id]));
        Err(ran)
    }

    /// The project's Dockerfile, in a checkout whose release binary is this one.
    pub fn of_project(binary: &Path) -> Result<Self, Ran> {
        let context = Sandbox::new();
        for file in ["Dockerfile", ".dockerignore"] {
            std::fs::copy(Path::new(PROJECT).join(file), context.path(file)).unwrap();
        }
        std::fs::create_dir_all(context.path("target/release")).unwrap();
        std::fs::copy(binary, context.path("target/release/pilotlight")).unwrap();
        Self::build(&context, None)
    }

    /// A user's image: our binary, by `COPY --from`, and a static BusyBox. It has no C library and no /tmp.
    pub fn with_shell() -> Self {
        let (source, context) = (Self::of_project(&static_binary()).unwrap(), Sandbox::new());
        std::fs::create_dir_all(context.path("bin")).unwrap();
        std::fs::copy(installed("busybox"), context.path("bin/busybox")).unwrap();
        for applet in ["sh", "sleep", "id", "stty", "httpd", "wget", "ps", "echo", "true", "false"] {
            std::os::unix::fs::symlink("busybox", context.path("bin").join(applet)).unwrap();
        }
        let copy = format!("COPY --from={} /pilotlight /bin/pilotlight", source.name);
        context.write("Dockerfile", format!("FROM scratch\nCOPY bin /bin\n{copy}\nENTRYPOINT [\"pilotlight\"]\n"));
        Self::build(&context, Some(source)).unwrap()
    }

    /// Our binary, and what this machine's servers need besides /usr, which their container must mount.
    pub fn with_installed_programs() -> Self {
        let (source, context) = (Self::of_project(&static_binary()).unwrap(), Sandbox::new());
        let script = "mkdir root; cd root; mkdir -p etc tmp run var/log/nginx var/lib/nginx; chmod 1777 tmp
                      for name in bin sbin lib lib64; do ln -s usr/$name $name; done
                      cp -a /etc/passwd /etc/group /etc/ld.so.cache /etc/nginx /etc/php etc";
        Ran::of(context.command("sh").args(["-ec", script])).ok();
        let copy = format!("COPY --from={} /pilotlight /pilotlight", source.name);
        let rest = "ENV PATH=/usr/sbin:/usr/bin\nENTRYPOINT [\"/pilotlight\"]";
        context.write("Dockerfile", format!("FROM scratch\nCOPY root /\n{copy}\n{rest}\n"));
        Self::build(&context, Some(source)).unwrap()
    }

    /// One of examples/, on a base of Debian's packages as they are installed here.
    pub fn of_example(name: &str) -> Self {
        let (context, folder) = (Sandbox::new(), format!("{PROJECT}/examples/{name}/."));
        Ran::of(context.command("cp").args(["-R", &folder, "."])).ok();
        Ran::of(context.command("chmod").args(["-R", "a+rX,go-w", "."])).ok();
        let recipe = context.read("Dockerfile");
        let mut source = Self::of_project(&static_binary()).unwrap();
        let mut recipe = recipe.replace("ARG PILOTLIGHT=pilotlight", &format!("ARG PILOTLIGHT={}", source.name));
        // Each stage gets a base that has the packages which it installs, since the build has no network.
        for (_, packages) in recipe.clone().lines().filter_map(|line| line.split_once("--no-install-recommends ")) {
            source = Self { name: unique_name(), _source: Some(Box::new(source)) };
            let import = format!("sh {PROJECT}/tests/docker/debian.sh {packages} | docker import - {}", source.name);
            Ran::of(Command::new("sh").args(["-c", &import])).ok();
            recipe = recipe.replacen("FROM $BASE", &format!("FROM {}", source.name), 1);
        }
        context.write("Dockerfile", recipe);
        Self::build(&context, Some(source)).unwrap()
    }

    /// A container that has no network unless `flags` gives it one.
    pub fn create(&self, flags: &[&str], arguments: &[&str]) -> Container<'_> {
        let container = Container { name: unique_name(), _image: self };
        let isolated = (!flags.iter().any(|flag| flag.starts_with("--network"))).then_some("--network=none");
        let fixed = ["create", "--pull=never", "--name", &container.name];
        docker(&[&fixed, isolated.as_slice(), flags, &[&self.name], arguments].concat()).ok();
        container
    }

    pub fn start(&self, flags: &[&str], arguments: &[&str]) -> Container<'_> {
        let container = self.create(flags, arguments);
        docker(&["start", &container.name]).ok();
        container
    }

    pub fn run(&self, flags: &[&str], arguments: &[&str]) -> Ran {
        let container = self.start(flags, arguments);
        Ran { code: container.wait(), ..docker(&["logs", &container.name]) }
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        docker(&["rmi", "--force", &self.name]);
    }
}

pub struct Container<'a> {
    pub name: String,
    _image: &'a Image,
}

impl Container<'_> {
    pub fn inspect(&self, template: &str) -> String {
        docker(&["inspect", "--format", template, &self.name]).ok().trim().to_owned()
    }

    pub fn exec(&self, command: &[&str]) -> Ran {
        docker(&[&["exec", &self.name], command].concat())
    }

    pub fn log(&self) -> String {
        let ran = docker(&["logs", &self.name]);
        ran.stdout + &ran.stderr
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the container's log has {text:?}"), || self.log().contains(text));
    }

    #[track_caller]
    pub fn wait(&self) -> i32 {
        let code = || self.inspect("{{if not .State.Running}}{{.State.ExitCode}}{{end}}").parse().ok();
        eventually_some("the container exits", code)
    }

    /// `docker stop`, with so long a grace that only a prompt exit meets the deadline.
    #[track_caller]
    pub fn stop(&self) -> i32 {
        let patience = DEADLINE.as_secs().to_string();
        Ran::of(Command::new("timeout").args([&patience, "docker", "stop", "-t", "600", &self.name])).ok();
        self.wait()
    }
}

impl Drop for Container<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the container's log:\n{}", self.log());
        }
        docker(&["rm", "--force", "--volumes", &self.name]);
    }
}

/// A network with no route out.
pub struct Network(String);

impl Network {
    pub fn new() -> Self {
        let network = Self(unique_name());
        docker(&["network", "create", "--internal", &network.0]).ok();
        network
    }

    pub fn flag(&self) -> String {
        format!("--network={}", self.0)
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        docker(&["network", "rm", &self.0]);
    }
}
