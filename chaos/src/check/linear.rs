//! Whether each key's history is linearizable.
//!
//! The search goes through a key's events in time order, and keeps every *world*
//! that explains the answers so far. When an answer arrives, each world must let
//! its operation take effect, after any of the others that are under way. A
//! history with no world left is a violation.
//!
//! An operation of unknown outcome stays under way for ever. Three facts keep
//! those from multiplying the worlds, and lose no explanation:
//!
//! - An unknown insert whose value nobody saw can be left out, together with the
//!   unknown removal that may have followed it.
//! - Unknown removals are alike once they have begun, so they are only counted,
//!   and of two worlds the one that has used fewer is the better.
//! - An answer that changes nothing can take effect as soon as it fits.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::{Anomaly, Violation};
use crate::history::{Call, Key, Outcome, Request};

/// How much of a key's history a violation quotes.
const QUOTED_OPERATIONS: usize = 8;

#[derive(Debug, Clone, Copy)]
struct Operation {
    client: usize,
    began_us: u64,
    request: Request,
    /// When it ended and what it saw, unless its outcome is unknown.
    answered: Option<(u64, Option<u64>)>,
}

impl Operation {
    fn saw(&self) -> Option<u64> {
        self.answered?.1
    }

    /// The key's value after this operation, if it can take effect on `value`.
    fn effect(&self, value: Option<u64>) -> Option<Option<u64>> {
        if self.answered.is_some_and(|(_, seen)| seen != value) {
            return None;
        }
        Some(match self.request {
            Request::Query => value,
            Request::Insert(new) => value.or(Some(new)),
            Request::Remove => None,
            Request::RemoveIf(wanted) => value.filter(|&value| value != wanted),
        })
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct World {
    value: Option<u64>,
    /// The operations under way that have taken effect.
    done: BTreeSet<usize>,
}

/// Each world, with the number of unknown removals that it has used.
type Worlds = HashMap<World, usize>;

/// The first violation in each key's history.
pub fn check_history(calls: &[Call]) -> Vec<Violation> {
    let mut keys = BTreeMap::<Key, Vec<Operation>>::new();
    for call in calls.iter().filter(|call| call.outcome != Outcome::Failed) {
        for item in &call.items {
            keys.entry(item.key).or_default().push(Operation {
                client: call.client,
                began_us: call.began_us,
                request: item.request,
                answered: (call.outcome == Outcome::Answered)
                    .then_some((call.ended_us, item.answer)),
            });
        }
    }
    keys.into_iter()
        .filter_map(|(key, operations)| check_key(key, operations))
        .collect()
}

fn check_key(key: Key, mut operations: Vec<Operation>) -> Option<Violation> {
    let seen: HashSet<_> = operations.iter().filter_map(Operation::saw).collect();
    operations.retain(|operation| match (operation.answered, operation.request) {
        (None, Request::Query) => false,
        (None, Request::Insert(value)) => seen.contains(&value),
        _ => true,
    });
    operations.sort_by_key(|operation| operation.began_us);
    // At equal times beginnings come first, so that the operations count as concurrent.
    let mut events = Vec::new();
    for (place, operation) in operations.iter().enumerate() {
        events.push((operation.began_us, false, place));
        events.extend(
            operation
                .answered
                .map(|(ended_us, _)| (ended_us, true, place)),
        );
    }
    events.sort_unstable();

    let mut search = Search {
        operations: &operations,
        open: BTreeSet::new(),
        removals: 0,
    };
    let mut worlds = Worlds::from([(World::default(), 0)]);
    for (at_us, is_end, place) in events {
        if is_end {
            worlds = search.end(worlds, place);
        } else {
            search.begin(place);
        }
        if worlds.is_empty() {
            let anomaly = classify(&operations, place, at_us);
            let detail = format!("key {key}: {}", quote(&operations, place));
            return Some(Violation {
                anomaly,
                at_us,
                detail,
            });
        }
    }
    None
}

struct Search<'a> {
    operations: &'a [Operation],
    /// Under way, apart from unknown removals.
    open: BTreeSet<usize>,
    /// How many unknown removals have begun.
    removals: usize,
}

impl Search<'_> {
    fn begin(&mut self, place: usize) {
        match self.operations[place] {
            Operation {
                request: Request::Remove,
                answered: None,
                ..
            } => self.removals += 1,
            _ => _ = self.open.insert(place),
        }
    }

    /// The worlds, reached from these, in which the operation at `place` has taken effect.
    fn end(&mut self, worlds: Worlds, place: usize) -> Worlds {
        let (mut visited, mut ended) = (Worlds::new(), Worlds::new());
        let mut pending = Vec::from_iter(worlds);
        while let Some((mut world, used)) = pending.pop() {
            self.settle_reads(&mut world);
            if world.done.remove(&place) {
                improve(&mut ended, world, used);
            } else if improve(&mut visited, world.clone(), used) {
                pending.extend(self.changes(&world).into_iter().map(|next| (next, used)));
                if world.value.is_some() && used < self.removals {
                    pending.push((
                        World {
                            value: None,
                            ..world
                        },
                        used + 1,
                    ));
                }
            }
        }
        self.open.remove(&place);
        ended
    }

    fn settle_reads(&self, world: &mut World) {
        world.done.extend(self.open.iter().filter(|&&place| {
            let operation = &self.operations[place];
            operation.answered.is_some() && operation.effect(world.value) == Some(world.value)
        }));
    }

    /// The worlds after each operation under way that would change the value.
    fn changes(&self, world: &World) -> Vec<World> {
        let change = |&place: &usize| {
            let operation = &self.operations[place];
            let value = operation
                .effect(world.value)
                .filter(|&value| value != world.value)?;
            let mut done = world.done.clone();
            // Its value never comes back, so an unknown conditional removal needs no mark.
            if operation.answered.is_some() || value.is_some() {
                done.insert(place);
            }
            Some(World { value, done })
        };
        self.open
            .difference(&world.done)
            .filter_map(change)
            .collect()
    }
}

/// Adds a world, unless it is there with as few removals used. Says whether it did.
fn improve(worlds: &mut Worlds, world: World, used: usize) -> bool {
    let least = worlds.entry(world).or_insert(usize::MAX);
    let is_better = used < *least;
    *least = used.min(*least);
    is_better
}

/// Names what is wrong with the answer at `place`, which nothing explains.
fn classify(operations: &[Operation], place: usize, ended_us: u64) -> Anomaly {
    let culprit = &operations[place];
    let was_inserted = |value| {
        operations.iter().any(|other| {
            other.request == Request::Insert(value)
                && other.began_us <= ended_us
                && other.saw().is_none()
        })
    };
    match (culprit.saw(), culprit.request) {
        (Some(value), _) if was_inserted(value) => Anomaly::StaleValue,
        (Some(_), _) => Anomaly::Phantom,
        (None, Request::Insert(_)) => Anomaly::SecondWinner,
        (None, _) => {
            let later = operations.iter().filter(|other| other.began_us > ended_us);
            if later.filter_map(Operation::saw).any(was_inserted) {
                Anomaly::StaleMiss
            } else {
                Anomaly::LostInsert
            }
        }
    }
}

/// The operation at `place`, and those that began just before it.
fn quote(operations: &[Operation], place: usize) -> String {
    let describe = |Operation {
                        client,
                        began_us,
                        request,
                        answered,
                    }: &Operation| match answered {
        Some((ended_us, seen)) => format!(
            "client {client} {request:?} saw {seen:?} at {}..{} ms",
            began_us / 1000,
            ended_us / 1000
        ),
        None => format!(
            "client {client} {request:?} unknown from {} ms",
            began_us / 1000
        ),
    };
    let before = operations[..place]
        .iter()
        .rev()
        .take(QUOTED_OPERATIONS)
        .map(describe);
    format!(
        "{}, after: {}",
        describe(&operations[place]),
        Vec::from_iter(before).join("; ")
    )
}
