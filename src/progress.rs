//! How far a command has come: a bar on a terminal, a line on request, and the problems that
//! scroll past both.

use std::{
    io::{self, IsTerminal},
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tenprint_backup::{Amount, Progress};
use tokio::task::JoinHandle;

use crate::{flags::Flags, output::note, shown::counted, units};

pub const REFRESH: Duration = Duration::from_millis(100);
const WITHOUT_TOTAL: &str = "[{elapsed_precise}] {msg}, {binary_bytes}, {binary_bytes_per_sec}";
const WITH_TOTAL: &str = "[{elapsed_precise}] {wide_bar} {percent}% {msg}, {binary_bytes}/{binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";

static IS_WANTED: AtomicBool = AtomicBool::new(false);

type Teller = Box<dyn Fn(Duration) + Send>;

/// Answers for the work that the command has begun last.
static TELLER: Mutex<Option<Teller>> = Mutex::new(None);

/// Has [`tell`] answer with what `describe` says from now on, above `bar`.
pub fn follow(bar: &ProgressBar, describe: impl Fn() -> String + Send + 'static) {
    let bar = bar.clone();
    let teller = move |elapsed: Duration| {
        bar.suspend(|| note!("after {} s: {}", elapsed.as_secs(), describe()))
    };
    if let Ok(mut current) = TELLER.lock() {
        *current = Some(Box::new(teller));
    }
}

/// Writes a line of progress. It was asked for, so `--quiet` does not hide it.
pub fn tell(elapsed: Duration) {
    match TELLER.lock().as_deref() {
        Ok(Some(teller)) => teller(elapsed),
        _ => note!("after {} s: still running", elapsed.as_secs()),
    }
}

/// Decides, once, whether somebody is there to see bars.
pub fn prepare(flags: &Flags) {
    IS_WANTED.store(!flags.quiet && io::stderr().is_terminal(), Relaxed);
}

pub fn is_wanted() -> bool {
    IS_WANTED.load(Relaxed)
}

/// Shows a [`Progress`] on a terminal. Dropping it clears the bar.
pub struct Display {
    pub progress: Arc<Progress>,
    bar: ProgressBar,
    drawing: Option<JoinHandle<()>>,
}

impl Display {
    /// Problems are told from now on, each after `prefix`.
    pub fn new(prefix: &'static str) -> Self {
        let bar = ProgressBar::hidden();
        let shared = bar.clone();
        let progress = Progress::new(move |problem| shared.suspend(|| note!("{prefix}{problem}")));
        let progress = Arc::new(progress);
        let followed = progress.clone();
        follow(&bar, move || {
            let Amount { files, bytes } = followed.done();
            let problems = counted(followed.problems(), "error");
            format!(
                "{} and {} done, {problems}",
                counted(files, "file"),
                units::size(bytes)
            )
        });
        Self {
            progress,
            bar,
            drawing: None,
        }
    }

    /// Starts the bar. `measure` runs beside the work, and only if somebody is there to see its result.
    pub fn start(&mut self, measure: impl FnOnce() -> Option<Amount> + Send + 'static) {
        if !is_wanted() {
            return;
        }
        let total = Arc::new(OnceLock::new());
        let measured = total.clone();
        tokio::task::spawn_blocking(move || measure().map(|amount| measured.set(amount)));
        let (bar, progress) = (self.bar.clone(), self.progress.clone());
        set_template(&bar, WITHOUT_TOTAL);
        bar.reset();
        draw(&bar, progress.done(), None);
        bar.set_draw_target(ProgressDrawTarget::stderr());
        self.drawing = Some(tokio::spawn(async move {
            loop {
                draw(&bar, progress.done(), total.get());
                tokio::time::sleep(REFRESH).await;
            }
        }));
    }

    /// Takes the bar away while something else is written.
    pub fn suspend<T>(&self, write: impl FnOnce() -> T) -> T {
        self.bar.suspend(write)
    }

    pub fn finish(&self) {
        self.drawing.iter().for_each(JoinHandle::abort);
        self.bar.finish_and_clear();
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        self.finish();
    }
}

fn draw(bar: &ProgressBar, done: Amount, total: Option<&Amount>) {
    let mut files = units::count(done.files);
    if let Some(total) = total {
        set_template(bar, WITH_TOTAL);
        bar.set_length(total.bytes.max(done.bytes));
        files = format!("{files}/{}", units::count(total.files.max(done.files)));
    }
    bar.set_position(done.bytes);
    bar.set_message(format!("{files} files"));
}

pub fn set_template(bar: &ProgressBar, template: &str) {
    if let Ok(style) = ProgressStyle::with_template(template) {
        bar.set_style(style);
    }
}
