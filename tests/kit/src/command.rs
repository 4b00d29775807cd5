//! Running a command, and looking at what it did.

use std::{
    ffi::OsStr,
    fmt,
    fs::File,
    io::{Seek, Write},
    os::unix::{fs::FileExt, process::ExitStatusExt},
    path::Path,
    process::{Child, ChildStdin, ChildStdout, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::{failpoints::Failpoints, spawn::spawn, wait::poll};

/// A command that is yet to run. By default its stdin is empty and its output is kept.
#[must_use]
pub struct Run {
    command: Command,
    stdout: File,
    stderr: File,
}

impl Run {
    /// For programs other than the sandbox's binary.
    pub fn new(mut command: Command) -> Self {
        // Files, so that no child ever blocks on a pipe that nobody reads.
        let (stdout, stderr) = (temporary_file(), temporary_file());
        let share = |file: &File| file.try_clone().expect("a file can be shared");
        command
            .stdin(Stdio::null())
            .stdout(share(&stdout))
            .stderr(share(&stderr));
        Self {
            command,
            stdout,
            stderr,
        }
    }

    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub fn args(self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.configure(|command| command.args(arguments))
    }

    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.configure(|command| command.env(name, value))
    }

    pub fn env_remove(self, name: &str) -> Self {
        self.configure(|command| command.env_remove(name))
    }

    pub fn current_dir(self, folder: impl AsRef<Path>) -> Self {
        self.configure(|command| command.current_dir(folder))
    }

    pub fn failpoints(self, failpoints: &Failpoints) -> Self {
        self.env("TENPRINT_FAILPOINTS", failpoints.folder())
    }

    /// Gives the command these bytes to read.
    pub fn stdin(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file = temporary_file();
        let written = file.write_all(bytes.as_ref()).and_then(|()| file.rewind());
        written.expect("the input can be written");
        self.configure(|command| command.stdin(file))
    }

    /// Makes stdin a pipe, for [`Running::stdin`].
    pub fn pipe_stdin(self) -> Self {
        self.configure(|command| command.stdin(Stdio::piped()))
    }

    /// Makes stdout a pipe, for [`Running::stdout_pipe`].
    pub fn pipe_stdout(self) -> Self {
        self.configure(|command| command.stdout(Stdio::piped()))
    }

    /// Changes anything else about the command.
    pub fn configure(mut self, change: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        change(&mut self.command);
        self
    }

    /// Starts the command in the background.
    pub fn spawn(self) -> Running {
        let arguments = self.command.get_args().map(OsStr::to_string_lossy);
        Running {
            line: Vec::from_iter(arguments).join(" "),
            child: spawn(self.command),
            stdout: self.stdout,
            stderr: self.stderr,
        }
    }

    /// Runs the command to its end, whatever its exit code.
    #[track_caller]
    pub fn output(self) -> Output {
        self.spawn().wait()
    }

    /// Runs the command, which must succeed.
    #[track_caller]
    pub fn ok(self) -> Output {
        self.output().expect(0)
    }

    /// Runs the command, which must exit with `code`. Returns its stderr.
    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        self.output().expect(code).stderr
    }

    /// Runs the command with `--json` as its last argument. It must succeed.
    #[track_caller]
    pub fn json(self) -> Value {
        self.arg("--json").ok().json()
    }
}

/// A command in the background. Dropping it kills it.
pub struct Running {
    line: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Sends a signal, unless the command has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).expect("a child can be signalled");
        }
    }

    /// The other end of [`Run::pipe_stdin`]. Drop it to end the input.
    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("stdin is a pipe")
    }

    /// The other end of [`Run::pipe_stdout`].
    pub fn stdout_pipe(&mut self) -> ChildStdout {
        self.child.stdout.take().expect("stdout is a pipe")
    }

    /// What it has written to stdout so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&read(&self.stdout)).into_owned()
    }

    /// What it has written to stderr so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&read(&self.stderr)).into_owned()
    }

    /// Waits for the command to end. It must not have panicked.
    #[track_caller]
    pub fn wait(mut self) -> Output {
        drop(self.child.stdin.take());
        let Some(status) = poll(|| self.child.try_wait().expect("a child can be waited for"))
        else {
            panic!(
                "`{}` does not end; its stderr:\n{}",
                self.line,
                self.stderr()
            );
        };
        let output = Output {
            code: status
                .code()
                .unwrap_or_else(|| 128 + status.signal().unwrap_or(0)),
            stdout: read(&self.stdout),
            stderr: self.stderr(),
            line: std::mem::take(&mut self.line),
        };
        assert!(!output.stderr.contains("panicked at"), "{output:?}");
        output
    }

    /// Ends the command with SIGKILL.
    #[track_caller]
    pub fn kill(mut self) -> Output {
        self.signal(Signal::KILL);
        self.wait()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// What a command did.
pub struct Output {
    /// As a shell gives it: 128 plus the signal, if one ended the command.
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
    line: String,
}

impl Output {
    /// Asserts the exit code.
    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert!(self.code == code, "expected exit code {code}, but {self:?}");
        self
    }

    /// Stdout as text.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Stdout, which must be one JSON value.
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("stdout is not JSON ({error}): {self:?}"),
        }
    }
}

impl fmt::Debug for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "`{}` exited with {}", self.line, self.code)?;
        write!(
            f,
            "stdout: {:.2000}\nstderr: {}",
            self.stdout(),
            self.stderr
        )
    }
}

fn temporary_file() -> File {
    tempfile::tempfile().expect("a temporary file can be made")
}

/// Leaves the offset alone, which the child shares.
fn read(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().map_or(0, |found| found.len()) as usize];
    file.read_exact_at(&mut bytes, 0)
        .expect("a child's output can be read");
    bytes
}
