//! Counts of events. What can be read off the node's state is not kept here.

use std::time::Duration;

use prometheus_client::metrics::{counter::Counter, family::Family, histogram::Histogram};
use tenprint_protocol::{IndexResponse, Outcomes, Refusal};

const BUCKET_SECONDS: [f64; 12] = [
    0.0005, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0,
];
const REASONS: [&str; 7] = [
    "redirected",
    "unavailable",
    "denied",
    "disk_full",
    "fenced",
    "no_such_space",
    "invalid",
];

pub(crate) type Label = [(&'static str, &'static str); 1];

pub(crate) struct Meters {
    /// Fingerprints looked up, and written, through this node.
    pub lookups: Counter,
    pub writes: Counter,
    pub inserts: Counter,
    pub removals: Counter,
    pub elections: Counter,
    pub splits: Counter,
    pub moves: Counter,
    pub raft_snapshots: Counter,
    pub comparisons: Counter,
    pub log_reversions: Counter,
    pub connections_refused: Counter,
    pub permits: Counter,
    pub durations: Family<Label, Histogram>,
    pub refusals: Family<Label, Counter>,
}

impl Default for Meters {
    fn default() -> Self {
        let refusals = Family::<Label, Counter>::default();
        // A series that begins at 1 shows no increase, so an alert would miss the first refusal.
        for reason in REASONS {
            drop(refusals.get_or_create(&[("reason", reason)]));
        }
        Self {
            lookups: Counter::default(),
            writes: Counter::default(),
            inserts: Counter::default(),
            removals: Counter::default(),
            elections: Counter::default(),
            splits: Counter::default(),
            moves: Counter::default(),
            raft_snapshots: Counter::default(),
            comparisons: Counter::default(),
            log_reversions: Counter::default(),
            connections_refused: Counter::default(),
            permits: Counter::default(),
            durations: Family::new_with_constructor(|| Histogram::new(BUCKET_SECONDS)),
            refusals,
        }
    }
}

impl Meters {
    /// Times an answer, or counts a refusal. A request by node counts as the method that it stands for.
    pub fn note_answer(&self, response: &IndexResponse, had_lease: bool, took: Duration) {
        let (method, refusal) = match response {
            IndexResponse::Routes(answer) => ("routes", answer.as_ref().err()),
            IndexResponse::Query(answer) => ("query", answer.as_ref().err()),
            IndexResponse::Write(answer) => ("write", answer.as_ref().err()),
            IndexResponse::Scan(answer) => ("scan", answer.as_ref().err()),
            IndexResponse::Claim(answer) => ("claim", answer.as_ref().err()),
            IndexResponse::HoldClaims(answer) => ("hold_claims", answer.as_ref().err()),
            IndexResponse::Fence(answer) => ("fence", answer.as_ref().err()),
            IndexResponse::Catalogue(answer) => ("catalogue", answer.as_ref().err()),
            IndexResponse::Admin(answer) => ("admin", answer.as_ref().err()),
            IndexResponse::LookUp(answer) if had_lease => ("claim", first_refusal(answer)),
            IndexResponse::LookUp(answer) => ("query", first_refusal(answer)),
            IndexResponse::WriteParts(answer) => ("write", first_refusal(answer)),
            IndexResponse::TendClaims(answer) => ("hold_claims", answer.as_ref().err()),
        };
        match refusal.map(reason) {
            None => {
                (self.durations.get_or_create(&[("method", method)])).observe(took.as_secs_f64())
            }
            Some(reason) => drop(self.refusals.get_or_create(&[("reason", reason)]).inc()),
        }
    }
}

fn first_refusal<T>(answer: &Result<Outcomes<T>, Refusal>) -> Option<&Refusal> {
    match answer {
        Ok(outcomes) => outcomes.parts.iter().find_map(|part| part.as_ref().err()),
        Err(refusal) => Some(refusal),
    }
}

fn reason(refusal: &Refusal) -> &'static str {
    match refusal {
        Refusal::NotLeader(_) | Refusal::StaleRoute(_) => "redirected",
        Refusal::Unavailable(_) | Refusal::NotInitialised | Refusal::OutcomeForgotten => {
            "unavailable"
        }
        Refusal::Denied(_) => "denied",
        Refusal::DiskFull(_) => "disk_full",
        Refusal::Fenced(_) => "fenced",
        Refusal::NoSuchSpace(_) => "no_such_space",
        _ => "invalid",
    }
}
