//! Sending a batch's parts in one request to each node.
//!
//! That is tried once. A part that fails, or whose node is too old, goes on by
//! itself, so that all the retrying is done in one place.

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use tarpc::context::Context;
use tenprint_protocol::{
    BY_NODE_SINCE, IndexClient, Keyed, Outcomes, Parts, RangeRef, Wait, limits,
};

use super::{
    IndexError,
    leader::{ATTEMPT_TIME, Effects, Leaders, PARTS_IN_FLIGHT},
    patience::{PROBE_TIME, Patience},
    peer::{Fault, PROBE_EVERY, Reply, Watch},
    routes::Target,
};

/// Parts of a sorted batch that one request takes to the node that probably leads their ranges.
pub(super) struct Bundle {
    pub address: String,
    /// Never empty.
    parts: Vec<(Arc<Target>, Range<usize>)>,
    keys: usize,
}

impl Bundle {
    /// The request's parts, each made of its positions by `body`.
    pub fn parts<B>(&self, body: impl Fn(Range<usize>) -> B) -> Parts<B> {
        let part = |(target, positions): &(Arc<Target>, Range<usize>)| {
            (target.range, body(positions.clone()))
        };
        self.parts.iter().map(part).collect()
    }
}

/// The answers to stretches of a sorted batch.
type Answered<T> = Vec<(Range<usize>, T)>;

impl Leaders {
    /// Cuts a sorted batch at the known bounds of ranges, and to the size that a node takes.
    pub fn bundles<K: Keyed>(&self, batch: &[K]) -> Vec<Bundle> {
        let routes = self.routes.read();
        let (mut bundles, mut start) = (Vec::<Bundle>::new(), 0);
        while let Some(first) = batch.get(start) {
            let (rest, target) = (&batch[start..], routes.target(*first.key()));
            let count = routes
                .bound_after(*first.key())
                .map_or(rest.len(), |bound| {
                    rest.partition_point(|item| *item.key() < bound)
                });
            let keys = count.div_ceil(count.div_ceil(limits::BATCH_KEYS));
            let (address, part) = (target.likely_leader(), (target, start..start + keys));
            let latest = bundles.iter_mut().rfind(|it| it.address == address);
            match latest
                .filter(|it| it.keys + keys <= limits::BATCH_KEYS && it.parts.len() < limits::PARTS)
            {
                Some(bundle) => {
                    bundle.parts.push(part);
                    bundle.keys += keys;
                }
                None => bundles.push(Bundle {
                    address,
                    parts: vec![part],
                    keys,
                }),
            }
            start += keys;
        }
        bundles
    }

    /// Gets every part of a sorted batch answered by its range: `together` with the others of
    /// its node, or else `alone`. Writes pass their `effects`.
    pub async fn fan_out<K: Keyed, T, F: Reply<Outcomes<T>>, G: Reply<T>>(
        self: &Arc<Self>,
        batch: &[K],
        wait: Wait,
        effects: Option<&Effects>,
        together: impl Fn(IndexClient, Context, &Bundle) -> F,
        alone: impl Fn(IndexClient, Context, RangeRef, Range<usize>) -> G,
    ) -> Result<Answered<T>, IndexError> {
        let (together, alone) = (&together, &alone);
        let send = |bundle: Bundle| async move {
            let mut patience = self.patience(effects);
            let outcome = self
                .try_once(&bundle, wait, &mut patience, effects, together)
                .await;
            let (mut answered, left) = self.sort_out(bundle, outcome, &mut patience).await?;
            let retry = |part| self.send_alone(batch, part, patience.clone(), effects, alone);
            let retries = stream::iter(left)
                .map(retry)
                .buffer_unordered(PARTS_IN_FLIGHT);
            answered.extend(retries.try_concat().await?);
            Ok(answered)
        };
        let sending = stream::iter(self.bundles(batch)).map(send);
        sending.buffer_unordered(PARTS_IN_FLIGHT).try_concat().await
    }

    async fn try_once<T, F: Reply<Outcomes<T>>>(
        &self,
        bundle: &Bundle,
        wait: Wait,
        patience: &mut Patience,
        effects: Option<&Effects>,
        call: &impl Fn(IndexClient, Context, &Bundle) -> F,
    ) -> Result<Outcomes<T>, Fault> {
        let (peer, watched) = (self.cluster.peer(&bundle.address), &bundle.parts[0].0);
        let others = || self.others(watched, &bundle.address);
        let watch = Watch {
            range: Some(watched.range),
            others: &others,
            may_be_slow: true,
            shared_every: Some(match wait {
                Wait::Short => PROBE_EVERY,
                Wait::Long => (2 * self.advice().lap()).clamp(PROBE_EVERY, PROBE_TIME),
            }),
            patience,
        };
        let mut counted = None;
        let call = |client, context, version| {
            peer.if_known((version >= BY_NODE_SINCE).then(|| {
                counted = effects.inspect(|effects| effects.begin());
                call(client, context, bundle)
            }))
        };
        let outcome = peer.attempt(ATTEMPT_TIME, watch, call).await;
        let is_void = |part: &Result<T, _>| {
            let fault = part.as_ref().err().cloned().map(Fault::Refused);
            fault.is_some_and(|fault| !fault.may_have_taken_effect())
        };
        let changed_nothing = match &outcome {
            Ok(outcomes) => outcomes.parts.iter().all(is_void),
            Err(fault) => !fault.may_have_taken_effect(),
        };
        if let Some(effects) = counted.filter(|_| changed_nothing) {
            effects.take_back();
        }
        outcome
    }

    /// Learns from the outcome of a bundle. Gives its answers, and the parts that are still to be sent.
    async fn sort_out<T>(
        self: &Arc<Self>,
        bundle: Bundle,
        outcome: Result<Outcomes<T>, Fault>,
        patience: &mut Patience,
    ) -> Result<(Answered<T>, Vec<Range<usize>>), IndexError> {
        let (address, mut answered, mut left) = (&bundle.address, Vec::new(), Vec::new());
        let learn = |target: &Target, fault: &Fault| {
            let hint = self.heed(fault)?;
            if hint.is_none() {
                self.refresh();
            }
            target.pass_over(address, hint);
            Ok::<_, IndexError>(fault.to_string())
        };
        let mut failure = None;
        match outcome {
            Ok(outcomes) if outcomes.parts.len() != bundle.parts.len() => {
                return Err(IndexError::malformed());
            }
            Ok(outcomes) => {
                self.note_advice(address, outcomes.advice);
                for ((target, part), outcome) in bundle.parts.into_iter().zip(outcomes.parts) {
                    match outcome {
                        Ok(answer) => answered.push((part, answer)),
                        Err(refusal) => {
                            failure = Some(learn(&target, &Fault::Refused(refusal))?);
                            left.push(part);
                        }
                    }
                }
            }
            Err(fault) => {
                for (target, part) in bundle.parts {
                    // A successor is named for the watched range alone, and need not hold the others.
                    let is_stranger = matches!(&fault, Fault::Replaced(Some(named)) if !target.addresses().contains(named));
                    if is_stranger && !left.is_empty() {
                        learn(&target, &Fault::Replaced(None))?;
                    } else if !fault.is_outdated() {
                        failure = Some(learn(&target, &fault)?);
                    }
                    left.push(part);
                }
            }
        }
        if let Some(failure) = failure {
            patience.retry(address, failure).await?;
        }
        Ok((answered, left))
    }
}
