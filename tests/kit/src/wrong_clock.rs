//! A wall clock that jumps. It works on any build, and needs no privilege.

use std::{fs::File, os::unix::fs::FileExt, path::PathBuf};

use crate::sandbox::Sandbox;

const SOURCE: &str = include_str!("wrong_clock.c");

/// One machine's clock, which is right until it is told otherwise.
pub struct WrongClock {
    library: PathBuf,
    path: PathBuf,
    shift: File,
}

impl WrongClock {
    /// A clock for the processes that are given its [`env`](Self::env). Needs `cc`.
    pub fn new(sandbox: &Sandbox) -> Self {
        let path = sandbox.new_folder("wrong-clock-").join("shift");
        let clock = Self {
            library: sandbox.library("wrong_clock", SOURCE),
            shift: File::create(&path).expect("a file can be made in the sandbox"),
            path,
        };
        clock.shift(0);
        clock
    }

    pub fn env(&self) -> [(String, String); 2] {
        [("LD_PRELOAD", &self.library), ("WRONG_CLOCK", &self.path)]
            .map(|(name, path)| (name.into(), path.display().to_string()))
    }

    /// From now on it is this far ahead of the true time, in running processes too.
    pub fn shift(&self, seconds: i64) {
        let written = self.shift.write_all_at(&seconds.to_ne_bytes(), 0);
        written.expect("the shift can be written");
    }
}

#[cfg(test)]
mod tests {
    use std::{process::Command, time::SystemTime};

    use super::*;
    use crate::command::Run;

    #[test]
    fn a_process_sees_the_shift() {
        let sandbox = Sandbox::new("date");
        let clock = WrongClock::new(&sandbox);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        clock.shift(-now);
        let date = Run::new(Command::new("date")).args(["-u", "+%Y"]);
        let year = date.configure(|command| command.envs(clock.env())).ok();
        assert_eq!(year.stdout(), "1970\n");
    }
}
