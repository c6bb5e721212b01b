//! Commands that tests run: `tomos` itself and real S3 clients, each in a clean environment.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fmt};

use crate::process::Process;
use crate::wait::PATIENCE;

/// A command being put together. It inherits no variable but `PATH`, and gets an empty home directory.
#[derive(Clone, Debug)]
pub struct Tool {
    program: PathBuf,
    args: Vec<OsString>,
    env: BTreeMap<String, OsString>,
    directory: Option<PathBuf>,
    user: Option<&'static str>,
    pub(crate) input: Vec<u8>,
    limit: Duration,
}

impl Tool {
    /// A program on `PATH`, or at a path.
    pub fn new(program: impl AsRef<Path>) -> Tool {
        let path = env::var_os("PATH").unwrap_or_default();
        let (args, env, directory, user, input) = Default::default();
        Tool { program: program.as_ref().into(), args, env, directory, user, input, limit: PATIENCE }
            .env("PATH", path)
            .env("LANG", "C.UTF-8")
            .env("AWS_EC2_METADATA_DISABLED", "true")
    }

    /// The binary under test: `TOMOS_TEST_BINARY`, or else the one built beside this test.
    pub fn tomos() -> Tool {
        Tool::new(Tool::tomos_path()).env("RUST_BACKTRACE", "1")
    }

    /// Where that binary is.
    pub fn tomos_path() -> PathBuf {
        let binary = env::var_os("TOMOS_TEST_BINARY").map_or_else(|| profile_directory().join("tomos"), PathBuf::from);
        assert!(binary.is_file(), "{} is missing: run `cargo build` first", binary.display());
        binary
    }

    /// A program that `tests/run` puts in `target/venv`, such as `python`, `aws` or `promtool`.
    pub fn from_venv(program: &str) -> Tool {
        let program = profile_directory().with_file_name("venv").join("bin").join(program);
        assert!(program.is_file(), "{} is missing: run `tests/run install` first", program.display());
        Tool::new(program).env("PYTHONDONTWRITEBYTECODE", "1")
    }

    /// A Python script, named from the `tests` folder.
    pub fn python(script: &str) -> Tool {
        Tool::from_venv("python").arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(script))
    }

    pub fn program(&self) -> &Path {
        &self.program
    }

    /// The same command with another program, such as an older `tomos`.
    pub fn with_program(self, program: impl AsRef<Path>) -> Tool {
        Tool { program: program.as_ref().into(), ..self }
    }

    pub fn arg(self, arg: impl AsRef<OsStr>) -> Tool {
        self.args([arg])
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Tool {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    /// Adds arguments that are separated by spaces.
    pub fn words(self, words: &str) -> Tool {
        self.args(words.split_whitespace())
    }

    /// Gives `flag` this value, in place of any that it had.
    pub fn option(self, flag: &str, value: impl AsRef<OsStr>) -> Tool {
        self.without_option(flag).arg(flag).arg(value)
    }

    /// Removes each `flag` and its value.
    pub fn without_option(mut self, flag: &str) -> Tool {
        while let Some(at) = self.args.iter().position(|arg| arg == flag) {
            self.args.drain(at..at + 2);
        }
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Tool {
        self.env.insert(name.into(), value.as_ref().into());
        self
    }

    pub fn without_env(mut self, name: &str) -> Tool {
        self.env.remove(name);
        self
    }

    pub fn current_dir(mut self, directory: impl AsRef<Path>) -> Tool {
        self.directory = Some(directory.as_ref().into());
        self
    }

    pub fn stdin(mut self, input: impl Into<Vec<u8>>) -> Tool {
        self.input = input.into();
        self
    }

    /// Runs as `user` if the tests run as root, whom permissions do not bind and PostgreSQL refuses.
    pub(crate) fn unprivileged(mut self, user: &'static str) -> Tool {
        self.user = rustix::process::geteuid().is_root().then_some(user);
        self
    }

    /// Has `wrapper` run this command, as `nice` would.
    pub fn under(mut self, wrapper: Tool) -> Tool {
        self.args.splice(..0, wrapper.args.into_iter().chain([self.program.into()]));
        Tool { program: wrapper.program, ..self }
    }

    /// Makes file permissions bind it. Root ignores them, but not once it is mapped to an ordinary user in a namespace.
    pub fn bound_by_permissions(self) -> Tool {
        self.under(Tool::new("unshare").words("--map-user 1000 --map-group 1000"))
    }

    /// Runs this command from a shell that has first run `script`.
    pub fn after_shell(self, script: &str) -> Tool {
        self.under(Tool::new("sh").args(["-e", "-c", &format!("{script}\nexec \"$@\""), "sh"]))
    }

    /// Runs in a mount namespace of its own, in which `directory` is an empty file system of `bytes`.
    pub fn on_small_disk(self, directory: &Path, bytes: u64) -> Tool {
        self.after_shell(&format!("mount -t tmpfs -o size={bytes} tmpfs '{}'", directory.display()))
            .under(Tool::new("unshare").words("--map-root-user --mount"))
    }

    /// Allows a long job more time than usual.
    pub fn limit(mut self, limit: Duration) -> Tool {
        self.limit = limit;
        self
    }

    /// Starts it in the background.
    #[track_caller]
    pub fn spawn(&self) -> Process {
        Process::spawn(self)
    }

    /// Runs it to its end, however that goes.
    #[track_caller]
    pub fn run(&self) -> Output {
        self.spawn().finish_within(self.limit)
    }

    /// Runs it, expects success, and gives its standard output.
    #[track_caller]
    pub fn succeeds(&self) -> String {
        let output = self.run();
        assert!(output.code == Some(0), "`{self}` failed\n{output}");
        output.stdout
    }

    /// Runs it, expects success, and parses its standard output.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        let text = self.succeeds();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("`{self}` printed no JSON: {error}\n{text}"))
    }

    /// Runs it, expects an orderly refusal (no crash), and gives its standard error.
    #[track_caller]
    pub fn fails(&self) -> String {
        let output = self.run();
        let refused = output.code.is_some_and(|code| code != 0) && !output.stderr.contains("panicked at");
        assert!(refused, "`{self}` should have been refused\n{output}");
        output.stderr
    }

    /// Runs it, and expects a refusal whose message (not its log) has each of these words, in any case.
    #[track_caller]
    pub fn refused(&self, words: &[&str]) {
        let stderr = self.clone().env("TOMOS_LOG", "off").fails();
        for word in words {
            assert!(
                stderr.to_lowercase().contains(&word.to_lowercase()),
                "`{self}` should mention {word:?}:\n{stderr}"
            );
        }
    }

    /// `setpriv` has the kernel end the program even if the test process is killed.
    pub(crate) fn command(&self, home: &Path) -> Command {
        let mut command = Command::new("setpriv");
        if let Some(user) = self.user {
            let group = Tool::new("id").args(["-g", user]).succeeds();
            command.args(["--reuid", user, "--regid", group.trim(), "--clear-groups"]);
        }
        command.args(["--pdeathsig", "KILL", "--"]).arg(&self.program).args(&self.args);
        command.env_clear().env("HOME", home).envs(&self.env).current_dir(self.directory.as_deref().unwrap_or(home));
        command
    }
}

impl fmt::Display for Tool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.program.file_name().unwrap_or_default().display())?;
        self.args.iter().try_for_each(|arg| write!(f, " {}", arg.display()))
    }
}

/// How a command ended.
#[derive(Debug)]
pub struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "exit code: {:?}\nstdout:\n{}\nstderr:\n{}", self.code, self.stdout, self.stderr)
    }
}

/// `target/debug`, for a test at `target/debug/deps/NAME`.
fn profile_directory() -> PathBuf {
    let test = env::current_exe().expect("the test's own path");
    test.ancestors().nth(2).expect("a test inside the target directory").into()
}
