//! Shows the stages of a prune, a check or a rebuild: a bar on a terminal, and a line on request.

use indicatif::{ProgressBar, ProgressDrawTarget};
use tenprint_backup::maintenance::{Headway, Stage, Unit};
use tokio::task::JoinHandle;

use crate::{progress, units};

/// Dropping it clears the bar.
pub struct Stages {
    bar: ProgressBar,
    drawing: Option<JoinHandle<()>>,
}

impl Stages {
    pub fn show(headway: &Headway) -> Self {
        let (bar, followed) = (ProgressBar::hidden(), headway.clone());
        progress::follow(&bar, move || describe(followed.stage()));
        let drawing = progress::is_wanted().then(|| {
            let (bar, headway) = (bar.clone(), headway.clone());
            progress::set_template(&bar, "[{elapsed_precise}] {bar:20} {wide_msg}");
            bar.set_draw_target(ProgressDrawTarget::stderr());
            tokio::spawn(async move {
                loop {
                    let stage = headway.stage();
                    bar.set_length(stage.map_or(0, |it| it.total).max(1));
                    bar.set_position(stage.map_or(0, |it| it.done));
                    bar.set_message(describe(stage));
                    tokio::time::sleep(progress::REFRESH).await;
                }
            })
        });
        Self { bar, drawing }
    }
}

impl Drop for Stages {
    fn drop(&mut self) {
        self.drawing.iter().for_each(JoinHandle::abort);
        self.bar.finish_and_clear();
    }
}

fn describe(stage: Option<Stage>) -> String {
    let Some(stage) = stage else {
        return "starting".into();
    };
    let Stage {
        name, done, total, ..
    } = stage;
    let amount = match stage.unit {
        _ if total == 0 => return name.into(),
        Unit::Things => format!("{} of {}", units::count(done), units::count(total)),
        Unit::Bytes => format!("{} of {}", units::size(done), units::size(total)),
        Unit::Share => format!("{:.0}%", 100.0 * done as f64 / total as f64),
    };
    match stage.time_left() {
        Some(left) => format!("{name}: {amount}, about {} left", units::duration(left)),
        None => format!("{name}: {amount}"),
    }
}
