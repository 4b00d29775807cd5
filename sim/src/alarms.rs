//! What nodes say of themselves: a panic or a logged error is a violation.

use std::{fmt, io, panic, sync::Arc};

use tenprint_chaos::{check::Anomaly, journal::Journal};
use tracing::{Event, Level, Subscriber, field::Field};
use tracing_subscriber::{
    Layer,
    filter::Targets,
    fmt::format::Writer,
    layer::{Context, SubscriberExt},
    util::SubscriberInitExt,
};

use crate::{hooks, machine::is_running_after_its_end};

struct Alarms(Arc<Journal>);

impl<S: Subscriber> Layer<S> for Alarms {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| text += &format!("{value:?}"));
        // The one error that a fault gives a reason for.
        if !text.contains("hangs: a write has waited") && !is_running_after_its_end() {
            self.0.violation(Anomaly::Crash, text);
        }
    }
}

/// Also writes what passes `filter` to standard error, with the simulated time.
pub fn install(journal: &Arc<Journal>, filter: Option<Targets>) {
    let errors = Targets::new()
        .with_target("tenprint_node", Level::ERROR)
        .with_target("tenprint_index", Level::ERROR);
    let time: fn(&mut Writer<'_>) -> fmt::Result = |out| {
        let seconds = hooks::elapsed().unwrap_or_default().as_secs_f64();
        write!(out, "{seconds:7.3}")
    };
    let log = filter.map(|filter| {
        let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr);
        layer.with_ansi(false).with_timer(time).with_filter(filter)
    });
    let alarms = Alarms(journal.clone()).with_filter(errors);
    tracing_subscriber::registry().with(alarms).with(log).init();

    let (journal, print) = (journal.clone(), panic::take_hook());
    panic::set_hook(Box::new(move |panic| {
        print(panic);
        journal.violation(Anomaly::Crash, panic.to_string());
    }));
}
