//! Running a profile's hooks.

use std::{
    io,
    os::fd::AsFd,
    process::{ExitStatus, Stdio},
};

use anyhow::{Context as _, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use super::ending::Ending;
use crate::{context::Context, exit::Exit, output::note};

/// Runs the hooks in turn, up to the first that fails. An interrupt is passed on to the one that runs.
pub async fn before(context: &Context) -> anyhow::Result<()> {
    for hook in &context.hooks.before {
        let run = async {
            let mut child = start(hook, &[])?;
            tokio::select! {
                status = child.wait() => return succeeded(status?),
                () = context.on_interrupt() => {}
            }
            if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
                kill_process(pid, Signal::TERM).ok();
            }
            // `after` must find its work done or undone, and not under way.
            child.wait().await?;
            Err(tenprint_backup::Error::Stopped.into())
        };
        let name = &hook[0];
        run.await.with_context(|| {
            format!("the `before` hook {name:?} failed, so there was no backup")
        })?;
    }
    Ok(())
}

/// Runs all the hooks, whatever has happened. Each failure is told, and the last is returned.
pub async fn after(context: &Context, ending: &Ending) -> anyhow::Result<()> {
    let outcome = match ending.exit {
        Exit::Done => "success",
        Exit::Incomplete => "incomplete",
        Exit::Interrupted => "interrupted",
        _ => "failure",
    };
    let snapshot = ending.report.as_ref().and_then(|it| it.snapshot_id.clone());
    let variables = [
        ("TENPRINT_OUTCOME", outcome.to_owned()),
        ("TENPRINT_EXIT_CODE", (ending.exit as i32).to_string()),
        ("TENPRINT_SNAPSHOT_ID", snapshot.unwrap_or_default()),
        ("TENPRINT_ERROR", ending.error.clone()),
    ];
    let mut last = Ok(());
    for hook in &context.hooks.after {
        let run = async { succeeded(start(hook, &variables)?.wait().await?) };
        let failure = run
            .await
            .with_context(|| format!("the `after` hook {:?} failed", hook[0]));
        if failure.is_err()
            && let Err(earlier) = std::mem::replace(&mut last, failure)
        {
            note!("error: {}", crate::exit::describe(&earlier));
        }
    }
    last
}

/// Stdin may be the stream to back up, and stdout is for the report, so a hook gets neither.
fn start(hook: &[String], variables: &[(&str, String)]) -> anyhow::Result<Child> {
    let mut command = Command::new(&hook[0]);
    command.args(&hook[1..]).envs(variables.iter().cloned());
    command
        .stdin(Stdio::null())
        .stdout(io::stderr().as_fd().try_clone_to_owned()?);
    command.spawn().context("it cannot be started")
}

fn succeeded(status: ExitStatus) -> anyhow::Result<()> {
    if !status.success() {
        bail!("it ended with {status}");
    }
    Ok(())
}
