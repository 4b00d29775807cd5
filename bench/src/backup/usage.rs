//! What a command cost, by the kernel's account.

use std::{
    fs,
    io::{self, Read, Seek},
    process::{Command, Stdio},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use crate::index::{nodes::kernel_figure, workload::median};

#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub wall_s: f64,
    pub cpu_s: f64,
    pub peak_bytes: u64,
    /// From files and pipes. For a restore, that is what it downloaded.
    pub read_bytes: u64,
}

impl Usage {
    /// Runs `command`, which must succeed. Its output goes through a pipe, and is dropped.
    pub fn of(mut command: Command) -> Result<Self> {
        let mut errors = tempfile::tempfile()?;
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(errors.try_clone()?);
        // Earlier work must not still be on its way to the disk.
        rustix::fs::sync();
        // A child's peak starts at its parent's, so that is lowered to what the parent holds now.
        fs::write("/proc/self/clear_refs", "5")?;
        let start = Instant::now();
        let mut child = (command.spawn()).with_context(|| format!("cannot run {command:?}"))?;
        let (mut output, mut buffer) = (child.stdout.take().context("no pipe")?, vec![0; 1 << 20]);
        while output.read(&mut buffer)? > 0 {}
        let pid = Pid::from_child(&child);
        let leave_a_zombie = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(pid), leave_a_zombie)?;
        let wall_s = start.elapsed().as_secs_f64();
        let read_bytes = kernel_figure(&format!("/proc/{}/io", child.id()), "rchar");
        let (status, usage) = reap(pid)?;
        errors.rewind()?;
        let errors = io::read_to_string(errors)?;
        ensure!(status == 0, "{command:?} failed: {errors}");
        let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        Ok(Self {
            wall_s,
            cpu_s: seconds(usage.ru_utime) + seconds(usage.ru_stime),
            peak_bytes: (usage.ru_maxrss as u64) << 10,
            read_bytes: read_bytes?,
        })
    }

    /// Each figure's own median.
    pub fn median(runs: &[Self]) -> Self {
        let of = |figure: fn(&Self) -> f64| median(runs.iter().map(figure).collect());
        Self {
            wall_s: of(|run| run.wall_s),
            cpu_s: of(|run| run.cpu_s),
            peak_bytes: of(|run| run.peak_bytes as f64) as u64,
            read_bytes: of(|run| run.read_bytes as f64) as u64,
        }
    }

    /// The cost of this command and the `next` together.
    pub fn then(self, next: Self) -> Self {
        Self {
            wall_s: self.wall_s + next.wall_s,
            cpu_s: self.cpu_s + next.cpu_s,
            peak_bytes: self.peak_bytes.max(next.peak_bytes),
            read_bytes: self.read_bytes + next.read_bytes,
        }
    }
}

fn reap(pid: Pid) -> io::Result<(i32, libc::rusage)> {
    let mut status = 0;
    // SAFETY: `rusage` is plain numbers, and `wait4` writes only through the two pointers.
    let (reaped, usage) = unsafe {
        let mut usage = std::mem::zeroed();
        let reaped = libc::wait4(pid.as_raw_pid(), &mut status, 0, &mut usage);
        (reaped, usage)
    };
    if reaped < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((status, usage))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str) -> Result<Usage> {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        Usage::of(command)
    }

    #[test]
    fn reads_are_counted_and_a_failure_is_no_result() {
        let usage = shell("exec head -c 50000000 /dev/zero").unwrap();
        assert!((50_000_000..51_000_000).contains(&usage.read_bytes));
        let error = shell("echo no room >&2; exit 3").unwrap_err();
        assert!(error.to_string().ends_with("failed: no room\n"));
    }
}
