//! What a client believes about a space's ranges.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use parking_lot::Mutex;
use tenprint_protocol::{ClusterId, Fingerprint, Interval, RangeRef, Route};

/// The newest known route for every fingerprint.
///
/// Routes arrive in any order, so each is painted over the older ones that it
/// overlaps. What is left of an older route stays until something newer covers
/// it. Hence there is never a gap, and a fingerprint's interval only ever
/// shrinks, which is what [`WriteId`](tenprint_protocol::WriteId) needs of retries.
pub(super) struct RouteMap {
    cluster: ClusterId,
    /// Each holds from its key to the next. There is one at [`Fingerprint::MIN`].
    segments: BTreeMap<Fingerprint, Arc<Target>>,
}

/// A range at one epoch, and which of its replicas to try next.
pub(super) struct Target {
    pub range: RangeRef,
    pub interval: Interval,
    replicas: Mutex<Replicas>,
}

struct Replicas {
    /// Never empty.
    addresses: Vec<String>,
    likely_leader: String,
    turn: usize,
}

impl RouteMap {
    /// `None` unless the routes tile the space.
    pub fn new(routes: Vec<Route>) -> Option<Self> {
        let cluster = routes.first()?.range.cluster;
        let mut segments = BTreeMap::new();
        let mut next = Some(Fingerprint::MIN);
        for route in routes {
            let start = next.filter(|start| *start == route.interval.start)?;
            next = route.interval.end;
            segments.insert(start, Target::new(route)?);
        }
        next.is_none().then_some(Self { cluster, segments })
    }

    pub fn target(&self, at: Fingerprint) -> Arc<Target> {
        let (_, target) = (self.segments.range(..=at).next_back())
            .expect("a segment starts at the least fingerprint");
        target.clone()
    }

    /// Every segment's target, in order.
    pub fn targets(&self) -> impl Iterator<Item = &Arc<Target>> {
        self.segments.values()
    }

    /// The least bound between segments above `at`.
    pub fn bound_after(&self, at: Fingerprint) -> Option<Fingerprint> {
        let mut above = self.segments.range((Bound::Excluded(at), Bound::Unbounded));
        above.next().map(|(start, _)| *start)
    }

    /// Takes in whatever is news in `route`.
    pub fn learn(&mut self, route: Route) {
        let (range, interval) = (route.range, route.interval);
        let known = self.target(interval.start);
        if known.range == range && !route.addresses.is_empty() {
            known.replicas.lock().addresses = route.addresses;
            return;
        }
        let Some(newer) = Target::new(route).filter(|_| range.cluster == self.cluster) else {
            return;
        };
        for bound in [Some(interval.start), interval.end].into_iter().flatten() {
            let beneath = self.target(bound);
            self.segments.entry(bound).or_insert(beneath);
        }
        let onwards = self.segments.range_mut(interval.start..);
        for (_, target) in onwards.take_while(|(start, _)| interval.ends_after(start)) {
            if target.range.epoch < range.epoch {
                *target = newer.clone();
            }
        }
    }
}

impl Target {
    fn new(route: Route) -> Option<Arc<Self>> {
        let replicas = Replicas {
            likely_leader: route.addresses.first()?.clone(),
            addresses: route.addresses,
            turn: 0,
        };
        let target = Self {
            range: route.range,
            interval: route.interval,
            replicas: Mutex::new(replicas),
        };
        (route.interval.ends_after(&route.interval.start)).then(|| Arc::new(target))
    }

    pub fn likely_leader(&self) -> String {
        self.replicas.lock().likely_leader.clone()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.replicas.lock().addresses.clone()
    }

    /// Moves on from `failed`, to `hint` or else to the next replica.
    ///
    /// Hints do not move the turn, so replicas that point at a dead leader cannot
    /// keep the client from the others.
    pub fn pass_over(&self, failed: &str, hint: Option<String>) {
        let mut replicas = self.replicas.lock();
        if replicas.likely_leader != failed {
            return;
        }
        if let Some(hint) = hint.filter(|hint| hint != failed) {
            replicas.likely_leader = hint;
            return;
        }
        for _ in 0..2 {
            replicas.turn = (replicas.turn + 1) % replicas.addresses.len();
            replicas.likely_leader = replicas.addresses[replicas.turn].clone();
            if replicas.likely_leader != failed {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::{Epoch, RangeId};

    use super::*;

    fn route(id: u64, epoch: u64, start: u64, end: Option<u64>) -> Route {
        Route {
            range: RangeRef {
                cluster: ClusterId(1),
                id: RangeId(id),
                epoch: Epoch(epoch),
            },
            interval: Interval {
                start: Fingerprint::from_prefix(start),
                end: end.map(Fingerprint::from_prefix),
            },
            addresses: ["a", "b", "c"].map(String::from).into(),
        }
    }

    fn owners(map: &RouteMap) -> [(u64, u64); 3] {
        [0, 10, 20].map(|prefix| {
            let range = map.target(Fingerprint::from_prefix(prefix)).range;
            (range.id.0, range.epoch.0)
        })
    }

    #[test]
    fn the_newest_route_wins_in_any_order() {
        let mut map = RouteMap::new(vec![route(1, 1, 0, None)]).unwrap();
        map.learn(route(3, 3, 20, None));
        assert_eq!(owners(&map), [(1, 1), (1, 1), (3, 3)]);
        map.learn(route(2, 2, 10, None));
        map.learn(route(1, 1, 0, None));
        assert_eq!(owners(&map), [(1, 1), (2, 2), (3, 3)]);
        map.learn(route(2, 3, 10, Some(20)));
        map.learn(route(1, 2, 0, Some(10)));
        assert_eq!(owners(&map), [(1, 2), (2, 3), (3, 3)]);
    }

    #[test]
    fn unsound_routes_are_not_taken() {
        assert!(RouteMap::new(vec![]).is_none());
        assert!(RouteMap::new(vec![route(1, 1, 0, Some(5))]).is_none());
        assert!(RouteMap::new(vec![route(1, 1, 0, Some(5)), route(2, 1, 6, None)]).is_none());

        let mut map = RouteMap::new(vec![route(1, 1, 0, None)]).unwrap();
        let mut foreign = route(2, 9, 0, None);
        foreign.range.cluster = ClusterId(2);
        map.learn(foreign);
        map.learn(route(3, 9, 20, Some(10)));
        assert_eq!(owners(&map), [(1, 1); 3]);
    }

    #[test]
    fn hints_at_a_dead_leader_do_not_hide_a_replica() {
        let target = Target::new(route(1, 1, 0, None)).unwrap();
        target.pass_over("a", None);
        target.pass_over("b", Some("a".into()));
        target.pass_over("a", None);
        assert_eq!(target.likely_leader(), "c");
    }
}
