//! The output of a command, as a stream that fails if the command does.

use std::{
    ffi::OsString,
    io::{self, Read},
    os::unix::ffi::OsStrExt,
    process::{Child, ChildStdout, Command, Stdio},
};

use tenprint_repository::listing::path;

/// Starts the command at the first read, so that it does not run unless the backup can.
pub struct CommandOutput {
    command: Command,
    running: Option<(Child, ChildStdout)>,
}

impl CommandOutput {
    /// The command keeps this process's stdin and stderr.
    pub fn new(program: &OsString, arguments: &[OsString]) -> Self {
        let mut command = Command::new(program);
        command.args(arguments).stdout(Stdio::piped());
        Self {
            command,
            running: None,
        }
    }

    fn failure(&self, cause: impl std::fmt::Display) -> io::Error {
        let program = path::display(self.command.get_program().as_bytes());
        io::Error::other(format!(
            "the command `{program}` failed ({cause}), so no snapshot was saved"
        ))
    }
}

impl Read for CommandOutput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.running.is_none() {
            let mut child = self.command.spawn().map_err(|error| self.failure(error))?;
            self.running = child.stdout.take().map(|output| (child, output));
        }
        let Some((child, output)) = &mut self.running else {
            return Err(self.failure("it has no output"));
        };
        match output.read(buffer)? {
            0 if !buffer.is_empty() => match child.wait()? {
                status if status.success() => Ok(0),
                status => Err(self.failure(status)),
            },
            read => Ok(read),
        }
    }
}

impl Drop for CommandOutput {
    fn drop(&mut self) {
        if let Some((child, _)) = &mut self.running {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
