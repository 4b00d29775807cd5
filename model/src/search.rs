//! A breadth-first search of all states, so that a loss comes with a shortest way to it.
//!
//! A state is a few numbers: one for each part of the world, and one for each job's place. Parts
//! and places are kept once, and each request is made once for each value of its part.

use std::{hash::BuildHasher, rc::Rc};

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use tenprint_protocol::catalogue::Action;

use crate::{
    guard::Guard,
    io::{Halt, Io, Request, Timing, Value},
    jobs::{FIRST_IN_PROLOGUE, Phase},
    key::key,
    scene::{MOST_JOBS, Scene, Start, name},
    world::{COORDINATOR, Coordinator, INDEX, Index, Part, STORE, Store},
};

pub struct Outcome {
    pub states: usize,
    pub loss: Option<Loss>,
}

pub struct Loss {
    pub what: String,
    pub steps: Vec<String>,
}

/// The place of a job that has ended.
const ENDED: u32 = 0;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct State {
    parts: [u32; 3],
    places: [u32; MOST_JOBS],
    /// With a bound on stalls: how many are left, and the job that is in mid-run.
    stalls: u8,
    running: Option<u8>,
}

#[derive(Clone, Copy)]
enum Move {
    Step(usize, Timing),
    Stall,
    /// Of the open lease with this ordinal.
    Lapse(usize),
    Land,
}

/// A job in a phase, with the answers that it has had there.
struct Place {
    phase: Rc<Phase>,
    answers: Vec<Rc<dyn Value>>,
    request: Request,
}

#[derive(Default)]
struct Tables {
    without: Option<Guard>,
    parts: Vec<Part>,
    part_numbers: HashMap<Box<[u8]>, u32>,
    /// From number 1 on.
    places: Vec<Place>,
    phase_starts: HashMap<Box<[u8]>, u32>,
    next_places: HashMap<(u32, Box<[u8]>), u32>,
    /// From a place and a part to the next of each.
    steps: HashMap<(u32, u32, Timing), Option<(u32, u32)>>,
    /// What a lapse or a landing makes of a part.
    mishaps: HashMap<u32, Rc<[u32]>>,
    /// The stores and indexes that have been found sound together.
    sound: hashbrown::HashSet<(u32, u32)>,
}

/// Searches until the first loss. Without a guard, only a snapshot's loss counts, and not a false entry.
pub fn search(scene: &Scene, without: Option<Guard>) -> Outcome {
    let mut tables = Tables::default();
    let first = tables.first_state(scene, without);
    // Each with the state that it was first reached from.
    let mut states = vec![(first, 0)];
    let (mut seen, hasher) = (HashTable::<u32>::new(), DefaultHashBuilder::default());
    seen.insert_unique(hasher.hash_one(first), 0, |_| hasher.hash_one(first));
    let (mut at, mut next) = (0, Vec::new());
    while let Some(&(state, _)) = states.get(at) {
        if let Some(what) = tables.loss(state) {
            let steps = tables.way_to(scene, &states, at);
            let (states, loss) = (states.len(), Some(Loss { what, steps }));
            return Outcome { states, loss };
        }
        tables.successors(scene, state, &mut next);
        for (_, state) in next.drain(..) {
            let (hash, of) = (hasher.hash_one(state), |&number: &u32| {
                states[number as usize].0
            });
            if seen.find(hash, |number| of(number) == state).is_none() {
                seen.insert_unique(hash, states.len() as u32, |it| hasher.hash_one(of(it)));
                states.push((state, at as u32));
            }
        }
        at += 1;
    }
    let (states, loss) = (states.len(), None);
    Outcome { states, loss }
}

impl Tables {
    fn first_state(&mut self, scene: &Scene, without: Option<Guard>) -> State {
        let store = Store {
            generation: 1,
            ..Store::default()
        };
        let parts = [
            Part::Store(store),
            Part::Index(Index::default()),
            Part::Coordinator(Coordinator::default()),
        ];
        let mut parts = parts.map(|part| self.number_of(part));
        for (number, &role) in (FIRST_IN_PROLOGUE..).zip(scene.start.prologue()) {
            let mut place = self.begin(Phase::Start(role, number));
            while place != ENDED {
                (place, parts) = self
                    .step(place, parts, Timing::Prompt)
                    .expect("it is prompt");
            }
            parts[COORDINATOR] = *self
                .mishaps(parts[COORDINATOR])
                .first()
                .unwrap_or(&parts[COORDINATOR]);
        }
        let mut parts = parts.map(|number| self.parts[number as usize].clone());
        if let [Part::Store(store), Part::Index(index), _] = &mut parts {
            store.may_be_late = scene.late;
            store.withholds_targets = scene.start == Start::Withheld;
            let entries = &mut index.0.entry(1).or_default().entries;
            match scene.start {
                Start::Rotten => store
                    .rot
                    .extend(store.containers.keys().map(|&id| (id, 'b'))),
                Start::HalfRemoved | Start::Withheld => _ = entries.remove(&'b'),
                Start::Unindexed => entries.clear(),
                _ => {}
            }
        }
        *self = Self {
            without,
            ..Self::default()
        };
        let mut places = [ENDED; MOST_JOBS];
        for (number, &role) in scene.cast.iter().enumerate() {
            places[number] = self.begin(Phase::Start(role, number as u8));
        }
        State {
            parts: parts.map(|part| self.number_of(part)),
            places,
            stalls: scene.stalls.unwrap_or(0),
            running: None,
        }
    }

    fn number_of(&mut self, part: Part) -> u32 {
        *self.part_numbers.entry(key(&part)).or_insert_with(|| {
            self.parts.push(part);
            self.parts.len() as u32 - 1
        })
    }

    fn place(&self, number: u32) -> &Place {
        &self.places[number as usize - 1]
    }

    fn begin(&mut self, phase: Phase) -> u32 {
        let key = key(&phase);
        if let Some(&place) = self.phase_starts.get(&key) {
            return place;
        }
        let place = self.replay(phase.into(), Vec::new());
        self.phase_starts.insert(key, place);
        place
    }

    fn replay(&mut self, phase: Rc<Phase>, answers: Vec<Rc<dyn Value>>) -> u32 {
        match phase.run(&mut Io::new(&answers, self.without)) {
            Ok(Some(next)) => self.begin(next),
            Ok(None) | Err(Halt::Failed) => ENDED,
            Err(Halt::At(request)) => {
                self.places.push(Place {
                    phase,
                    answers,
                    request,
                });
                self.places.len() as u32
            }
        }
    }

    /// Makes the request that a job has halted at.
    fn step(&mut self, place: u32, mut parts: [u32; 3], timing: Timing) -> Option<(u32, [u32; 3])> {
        let Request {
            part, may_be_late, ..
        } = self.place(place).request;
        if timing == Timing::Late && !may_be_late {
            return None;
        }
        let cause = (place, parts[part], timing);
        let effect = self.steps.get(&cause).copied().unwrap_or_else(|| {
            let effect = self.perform(cause);
            self.steps.insert(cause, effect);
            effect
        });
        let next;
        (next, parts[part]) = effect?;
        Some((next, parts))
    }

    fn perform(&mut self, (number, part, timing): (u32, u32, Timing)) -> Option<(u32, u32)> {
        let (place, mut part) = (self.place(number), self.parts[part as usize].clone());
        let answer = (place.request.perform)(&mut part, timing)?;
        let edge = (number, answer.key);
        let next = match self.next_places.get(&edge) {
            Some(&next) => next,
            None => {
                let answers = [&place.answers[..], &[answer.value]].concat();
                let next = self.replay(place.phase.clone(), answers);
                self.next_places.insert(edge, next);
                next
            }
        };
        Some((next, self.number_of(part)))
    }

    fn mishaps(&mut self, number: u32) -> Rc<[u32]> {
        if let Some(known) = self.mishaps.get(&number) {
            return known.clone();
        }
        let mut changed = Vec::new();
        match self.parts[number as usize].clone() {
            Part::Store(mut store) => {
                if let Some(write) = store.in_flight.take() {
                    store.apply(write);
                    changed.push(Part::Store(store));
                }
            }
            Part::Coordinator(coordinator) => {
                for &lease in coordinator.open.keys() {
                    let mut coordinator = coordinator.clone();
                    coordinator.act(lease, Action::End);
                    changed.push(Part::Coordinator(coordinator));
                }
            }
            Part::Index(_) => {}
        }
        let numbers = Rc::from_iter(changed.into_iter().map(|part| self.number_of(part)));
        self.mishaps.insert(number, numbers.clone());
        numbers
    }

    fn successors(&mut self, scene: &Scene, state: State, next: &mut Vec<(Move, State)>) {
        for (job, &place) in state.places.iter().enumerate() {
            if place == ENDED || state.running.is_some_and(|it| usize::from(it) != job) {
                continue;
            }
            for timing in [Timing::Prompt, Timing::Late]
                .into_iter()
                .take(1 + usize::from(scene.late))
            {
                if let Some((place, parts)) = self.step(place, state.parts, timing) {
                    let mut state = State { parts, ..state };
                    state.places[job] = place;
                    state.running = (scene.stalls.is_some() && place != ENDED).then_some(job as u8);
                    next.push((Move::Step(job, timing), state));
                }
            }
        }
        if state.running.is_some() {
            if let Some(stalls) = state.stalls.checked_sub(1) {
                let running = None;
                next.push((
                    Move::Stall,
                    State {
                        stalls,
                        running,
                        ..state
                    },
                ));
            }
            return;
        }
        for part in [STORE, COORDINATOR] {
            for (ordinal, &number) in self.mishaps(state.parts[part]).iter().enumerate() {
                let mut state = state;
                state.parts[part] = number;
                next.push((
                    if part == STORE {
                        Move::Land
                    } else {
                        Move::Lapse(ordinal)
                    },
                    state,
                ));
            }
        }
    }

    fn loss(&mut self, state: State) -> Option<String> {
        let (store, index) = (state.parts[STORE], state.parts[INDEX]);
        match (&self.parts[store as usize], &self.parts[index as usize]) {
            _ if !self.sound.insert((store, index)) => None,
            (Part::Store(store), Part::Index(index)) => {
                let false_entry = || store.false_entry(index).filter(|_| self.without.is_none());
                store.loss().or_else(false_entry)
            }
            _ => unreachable!("each part keeps its place"),
        }
    }

    fn way_to(&mut self, scene: &Scene, states: &[(State, u32)], mut at: usize) -> Vec<String> {
        let mut steps = Vec::new();
        while at != 0 {
            let (to, before) = states[at];
            at = before as usize;
            let (from, mut next) = (states[at].0, Vec::new());
            self.successors(scene, from, &mut next);
            let found = next.into_iter().find(|(_, state)| *state == to);
            steps.extend(found.and_then(|(taken, _)| self.describe(scene, from, taken)));
        }
        steps.reverse();
        steps
    }

    fn describe(&self, scene: &Scene, from: State, taken: Move) -> Option<String> {
        let who = |job: usize| format!("{job} {}", name(&scene.cast[job]));
        let part = |place: usize| self.parts[from.parts[place] as usize].clone();
        match (taken, part(COORDINATOR)) {
            (Move::Step(job, timing), _) => {
                let request = &self.place(from.places[job]).request;
                let answer = (request.perform)(&mut part(request.part), timing)?.value;
                let late = if timing == Timing::Late {
                    " (one attempt is late)"
                } else {
                    ""
                };
                Some(format!(
                    "{}: {}{late} -> {answer:?}",
                    who(job),
                    request.what
                ))
            }
            (Move::Lapse(ordinal), Part::Coordinator(coordinator)) => {
                let token = *coordinator.open.values().nth(ordinal)?;
                Some(format!("{}: its lease ends", who(token as usize)))
            }
            (Move::Land, _) => Some("the late request lands".into()),
            _ => None,
        }
    }
}
