//! `tenprint backup`.

mod args;
mod ending;
mod hooks;
mod metrics;

use std::time::Instant;

use anyhow::anyhow;
pub use args::{Args, PatternFlags, WriteFlags};
use tenprint_backup::{
    Error,
    save::{self, Input},
};
use tenprint_repository::{Snapshot, SnapshotFilter};

use self::ending::{Ending, Report};
use crate::{
    context::Context,
    exit::{self, Exit},
    output::note,
    progress::Display,
};

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (started, mut report) = (Instant::now(), None);
    if has_sequel(&args, context) {
        // From now on a signal leaves the ending to this function.
        drop(context.on_interrupt());
    }
    let mut outcome = hooks::before(context).await;
    if outcome.is_ok() {
        outcome = back_up(&args, context, &mut report).await;
    }
    let mut ending = Ending {
        exit: Exit::Done,
        error: String::new(),
        report,
        seconds: 0.0,
    };
    ending.take_in(&outcome, context);
    if !context.hooks.after.is_empty() {
        // A hook may run a command that needs the embedded index.
        context.close().await;
        outcome = graver(outcome, hooks::after(context, &ending).await);
        ending.take_in(&outcome, context);
    }
    if let Some(path) = args.metrics_file.filter(|_| !args.dry_run) {
        ending.seconds = started.elapsed().as_secs_f64();
        outcome = graver(outcome, metrics::write(&path, &ending));
    }
    outcome
}

/// Whether something must follow the backup, however that ends.
fn has_sequel(args: &Args, context: &Context) -> bool {
    args.metrics_file.is_some() || !context.hooks.after.is_empty()
}

/// The failure that is to decide the exit code. The other is told at once.
fn graver(first: anyhow::Result<()>, second: anyhow::Result<()>) -> anyhow::Result<()> {
    let (graver, other) = match (first, second) {
        // A script may take an incomplete backup for a success.
        (Err(first), Err(second)) if Exit::of(&first) == Exit::Incomplete => (second, first),
        (Err(first), Err(second)) => (first, second),
        (first, second) => return first.and(second),
    };
    note!("error: {}", exit::describe(&other));
    Err(graver)
}

impl Ending {
    fn take_in(&mut self, outcome: &anyhow::Result<()>, context: &Context) {
        if let Err(error) = outcome {
            self.error = exit::describe(error);
            self.exit = if context.is_interrupted() {
                Exit::Interrupted
            } else {
                Exit::of(error)
            };
        }
    }
}

/// Sets `saved` as soon as there is something to report, whatever fails after that.
async fn back_up(args: &Args, context: &Context, saved: &mut Option<Report>) -> anyhow::Result<()> {
    let mut display = Display::new("warning: ");
    let progress = display.progress.clone();
    let mut options = args.options();
    let mut input = args.input(&progress)?;
    let open = async {
        context.dial_ahead();
        let repository = crate::repository::open_as_host(context).await?;
        if let Some(host) = repository
            .write_only_host()
            .filter(|_| args.host().is_none())
        {
            options.host = host.into();
        }
        if let Some(name) = &args.parent {
            options.parent =
                Some(Snapshot::find(&repository, name, &SnapshotFilter::default()).await?);
        }
        let local = repository.location().local_path();
        let cluster = match options.write.dry_run {
            true => context.cluster_to_read(local).await?,
            false => context.cluster(local).await?,
        };
        anyhow::Ok((repository, cluster))
    };
    let (repository, cluster) = tokio::select! {
        biased;
        () = context.interrupted_later(), if has_sequel(args, context) => return Err(Error::Stopped.into()),
        opened = open => opened?,
    };
    let measured = match &mut input {
        Input::Files(sources, excludes) => {
            excludes.own_folders.extend(repository.local_folders());
            #[cfg(feature = "node")]
            if context.addresses().is_empty() {
                let local = repository.location().local_path();
                excludes
                    .own_folders
                    .push(crate::embedded::folder(&context.flags, local)?);
            }
            Some((sources.clone(), excludes.clone()))
        }
        _ => None,
    };
    display.start(|| measured.map(|(sources, excludes)| save::measure(&sources, &excludes)));

    let started = Instant::now();
    let summary = save::backup(
        &repository,
        &cluster,
        input,
        options,
        progress.clone(),
        context.on_interrupt(),
    )
    .await?;
    display.finish();
    if let untold @ 1.. = progress.remarks_untold() {
        note!(
            "warning: and {} yielded next to nothing",
            crate::shown::counted(untold, "more source")
        );
    }
    let report = &*saved.insert(Report::new(&summary, &progress, started));
    context.confirm_unless(summary.snapshot.is_none(), report, |out| report.write(out))?;
    match report.errors {
        0 => Ok(()),
        problems => Err(Exit::Incomplete.because(anyhow!(
            "the backup is incomplete: see the {} above",
            crate::shown::counted(problems, "warning")
        ))),
    }
}
