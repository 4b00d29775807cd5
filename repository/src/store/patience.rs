//! The retry loop: which faults are waited out, for how long, and what the user is told meanwhile.

use std::time::Duration;

use parking_lot::Mutex;
use tenprint_protocol::failpoint;
use tokio::time::{Instant, sleep, sleep_until};

use super::backend::Pulse;
use crate::fault::{Fault, Kind, Request, StoreError, seconds};

/// A request that moves no byte for this long is abandoned.
const STALL: Duration = Duration::from_secs(60);

/// The least time that an attempt gets, however near the deadline is.
const SHORTEST_STALL: Duration = Duration::from_secs(5);

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// How often an odd answer is asked for again.
const ODD_RETRIES: u32 = 3;

/// How long a request stands still before the user is told, and the least time between two notices.
const NOTICE_INTERVAL: Duration = Duration::from_secs(20);

/// After an outage has outlasted the patience, requests fail unsent for this long.
/// Otherwise each that was queued would wait out a stall of its own.
const REST: Duration = Duration::from_secs(10);

/// How long a failing store is tried again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Patience {
    /// Once it has answered.
    pub outage: Duration,
    /// Until then, when silence more likely means a wrong address.
    pub first_contact: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            outage: Duration::from_secs(15 * 60),
            first_contact: Duration::from_secs(8),
        }
    }
}

/// What all the requests to one store know of its health.
pub(super) struct Waiting {
    patience: Patience,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    was_reached: bool,
    quickest_answer: Option<Duration>,
    outage: Option<Outage>,
    last_notice: Option<Instant>,
}

/// A stretch of time in which no request has been served.
struct Outage {
    began: Instant,
    last_failure: Instant,
    given_up: Option<(Instant, Fault)>,
}

impl Waiting {
    pub(super) fn new(patience: Patience) -> Self {
        Self {
            patience,
            state: Mutex::default(),
        }
    }

    /// For a store that has no address to get wrong.
    pub(super) fn reached(self) -> Self {
        self.state.lock().was_reached = true;
        self
    }

    pub(super) fn begin(&self, request: Request) -> Tries<'_> {
        Tries {
            waiting: self,
            request,
            first_failure: None,
            retries: 0,
            odd_answers: 0,
        }
    }

    pub(super) fn delay(&self) -> Duration {
        if failpoint::is_set("store-far") {
            return Duration::from_millis(30);
        }
        self.state.lock().quickest_answer.unwrap_or_default()
    }

    fn limit(&self, state: &State) -> Duration {
        if state.was_reached {
            self.patience.outage
        } else {
            self.patience.first_contact.min(self.patience.outage)
        }
    }

    fn note_answer(&self, outcome: Option<&Fault>, has_retried: bool) {
        let mut state = self.state.lock();
        let kind = outcome.map(|fault| fault.kind);
        state.was_reached |= kind != Some(Kind::Silent);
        if !matches!(kind, Some(Kind::Silent | Kind::Busy)) {
            state.outage = None;
            if has_retried && state.last_notice.take().is_some() {
                tracing::warn!("the store answers again");
            }
        }
    }

    fn tell(&self, notice: std::fmt::Arguments) {
        let last = &mut self.state.lock().last_notice;
        if last.is_none_or(|last| last.elapsed() >= NOTICE_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("waiting for the store{notice}");
        }
    }
}

/// The attempts at one request.
pub(super) struct Tries<'a> {
    waiting: &'a Waiting,
    request: Request,
    first_failure: Option<Instant>,
    retries: u32,
    odd_answers: u32,
}

impl Tries<'_> {
    /// Makes one attempt, and abandons it if it stalls. It may then still take effect, at any later time.
    pub(super) async fn attempt<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        send: impl FnOnce(Pulse) -> F,
    ) -> Result<T, Fault> {
        let (stall, pulse) = (self.stall_limit()?, Pulse::new());
        let began = Instant::now();
        let outcome = tokio::select! {
            biased;
            outcome = send(pulse.clone()) => outcome,
            fault = self.stalled(&pulse, stall) => Err(fault),
        };
        if outcome.is_ok() {
            let (time, quickest) = (
                began.elapsed(),
                &mut self.waiting.state.lock().quickest_answer,
            );
            *quickest = Some(quickest.map_or(time, |quickest| quickest.min(time)));
        }
        let has_retried = self.retries > 0;
        self.waiting
            .note_answer(outcome.as_ref().err(), has_retried);
        outcome
    }

    /// How long the next attempt may stand still. Fails if it is not to be sent at all.
    fn stall_limit(&self) -> Result<Duration, Fault> {
        let state = self.waiting.state.lock();
        let limit = self.waiting.limit(&state);
        let outage = state.outage.as_ref();
        if let Some((when, fault)) = outage.and_then(|outage| outage.given_up.as_ref())
            && when.elapsed() < REST.min(limit)
        {
            return Err(fault.clone());
        }
        if failpoint::is_set("store-short-stall") {
            return Ok(Duration::from_millis(400));
        }
        Ok(match self.first_failure {
            None if state.was_reached => STALL,
            first => {
                let spent = first.map_or(Duration::ZERO, |first| first.elapsed());
                limit.saturating_sub(spent).clamp(SHORTEST_STALL, STALL)
            }
        })
    }

    async fn stalled(&self, pulse: &Pulse, stall: Duration) -> Fault {
        loop {
            let (last, request) = (pulse.last(), &self.request);
            let still = last.elapsed();
            if still >= stall {
                return Kind::Silent.because(format!("nothing came back for {}", seconds(stall)));
            }
            let mut wake = last + stall;
            if still >= NOTICE_INTERVAL {
                let still = seconds(still);
                (self.waiting).tell(format_args!(": no answer for {still} to `{request}`"));
            } else {
                wake = wake.min(last + NOTICE_INTERVAL);
            }
            sleep_until(wake).await;
        }
    }

    /// Waits until the next attempt is due, or fails if there is to be none.
    pub(super) async fn pause_after(&mut self, fault: Fault) -> Result<(), StoreError> {
        let time_left = match fault.kind {
            Kind::Silent | Kind::Busy => Some(self.time_left(&fault)?),
            Kind::Archived | Kind::Denied | Kind::Full | Kind::Refused => {
                return Err(self.failure(fault));
            }
            Kind::Odd | Kind::Absent | Kind::Taken | Kind::Corrupt => {
                self.odd_answers += 1;
                if self.odd_answers > ODD_RETRIES {
                    return Err(self.failure(fault));
                }
                None
            }
        };
        self.retries += 1;
        // A single failure is the daily business of a cloud store, and not worth a word.
        if let Some(left) = time_left.filter(|_| self.retries > 1) {
            let (retry, left, request) = (self.retries, seconds(left), &self.request);
            self.waiting.tell(format_args!(
                " (retry {retry}, at most {left} more): cannot {request}: {}",
                fault.answer
            ));
        }
        let pause = (FIRST_PAUSE * (1 << self.retries.min(10))).min(LONGEST_PAUSE);
        // Spread out, so that a fleet does not come back in step.
        let pause = pause.mul_f64(rand::random_range(0.5..1.0));
        sleep(time_left.map_or(pause, |left| left.min(pause))).await;
        Ok(())
    }

    /// The deadline counts from the outage's beginning, or from this request's first failure if that was earlier.
    fn time_left(&mut self, fault: &Fault) -> Result<Duration, StoreError> {
        let (mut state, now) = (self.waiting.state.lock(), Instant::now());
        let (limit, was_reached) = (self.waiting.limit(&state), state.was_reached);
        // With no request under way, nobody would have seen it end.
        (state.outage).take_if(|outage| now - outage.last_failure > 2 * STALL);
        let outage = state.outage.get_or_insert(Outage {
            began: now,
            last_failure: now,
            given_up: None,
        });
        outage.last_failure = now;
        let first = self.first_failure.get_or_insert(outage.began);
        let waited = now - *first;
        if waited < limit {
            return Ok(limit - waited);
        }
        if now - outage.began >= limit {
            (outage.given_up).take_if(|(when, _)| now - *when >= REST.min(limit));
            outage.given_up.get_or_insert((now, fault.clone()));
        }
        Err(StoreError {
            waited,
            was_reached,
            ..self.failure(fault.clone())
        })
    }

    pub(super) fn failure(&self, fault: Fault) -> StoreError {
        StoreError::at_once(self.request.clone(), fault)
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;
    use crate::fault::Verb;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Sends until `send` succeeds or the loop gives up. Returns the outcome, and how long it took.
    async fn run<F: Future<Output = Result<(), Fault>>>(
        waiting: &Waiting,
        mut send: impl FnMut(Pulse) -> F,
    ) -> (Result<(), StoreError>, Duration) {
        let (verb, subject, began) = (Verb::Read, "a file".into(), Instant::now());
        let mut tries = waiting.begin(Request { verb, subject });
        loop {
            let Err(fault) = tries.attempt(&mut send).await else {
                return (Ok(()), began.elapsed());
            };
            if let Err(error) = tries.pause_after(fault).await {
                return (Err(error), began.elapsed());
            }
        }
    }

    fn reached() -> Waiting {
        Waiting::new(Patience::default()).reached()
    }

    fn failing(kind: Kind) -> impl FnMut(Pulse) -> std::future::Ready<Result<(), Fault>> {
        move |_| ready(Err(kind.because("no")))
    }

    #[tokio::test(start_paused = true)]
    async fn all_requests_share_the_deadline_of_an_outage() {
        let waiting = reached();
        let latecomer = async {
            sleep(10 * MINUTE).await;
            run(&waiting, failing(Kind::Silent)).await
        };
        let (first, second) = tokio::join!(run(&waiting, failing(Kind::Busy)), latecomer);
        assert_eq!((first.1.as_secs(), second.1.as_secs()), (900, 300));
        assert!(first.0.unwrap_err().to_string().contains("after 15m"));
        let (queued, time) = run(&waiting, |_| pending()).await;
        assert!(queued.is_err() && time.is_zero());

        sleep(REST).await;
        run(&waiting, |_| ready(Ok(()))).await.0.unwrap();
        assert_eq!(run(&waiting, failing(Kind::Busy)).await.1.as_secs(), 900);
    }

    #[tokio::test(start_paused = true)]
    async fn one_file_that_always_fails_is_given_up_while_others_are_served() {
        let waiting = reached();
        let others = async {
            loop {
                sleep(MINUTE / 10).await;
                run(&waiting, |_| ready(Ok(()))).await.0.unwrap();
            }
        };
        tokio::select! {
            (outcome, time) = run(&waiting, failing(Kind::Busy)) => {
                assert!(outcome.is_err() && time.as_secs() == 900);
            }
            () = others => {}
        }
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_request_that_stands_still_is_abandoned() {
        let waiting = reached();
        let slow = |pulse: Pulse| async move {
            for _ in 0..30 {
                sleep(MINUTE * 9 / 10).await;
                pulse.beat();
            }
            Ok(())
        };
        let (outcome, time) = run(&waiting, slow).await;
        assert!(outcome.is_ok() && time.as_secs() == 27 * 60);

        let mut is_first = true;
        let stalls_once = |_| {
            let stalls = std::mem::take(&mut is_first);
            async move { if stalls { pending().await } else { Ok(()) } }
        };
        let (outcome, time) = run(&waiting, stalls_once).await;
        assert!(outcome.is_ok() && time.as_secs() == 60);
    }

    #[tokio::test(start_paused = true)]
    async fn a_wrong_address_fails_in_seconds_and_a_refusal_at_once() {
        let fresh = || Waiting::new(Patience::default());
        let (refused, time) = run(&fresh(), failing(Kind::Silent)).await;
        assert!(refused.unwrap_err().to_string().contains("the address"));
        assert_eq!(time.as_secs(), 8);
        assert!(run(&fresh(), |_| pending()).await.1 < MINUTE / 3);
        assert_eq!(run(&fresh(), failing(Kind::Busy)).await.1.as_secs(), 900);
        for kind in [Kind::Denied, Kind::Full, Kind::Archived] {
            assert!(run(&reached(), failing(kind)).await.1.is_zero());
        }
    }
}
