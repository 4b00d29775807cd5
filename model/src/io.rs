//! How a job makes requests.
//!
//! A job cannot be copied in mid-run, so it is run again from the start of its phase, with the
//! answers that it has had. At the first request that has none, it halts and hands that over.

use std::{any::Any, fmt::Debug, hash::Hash, rc::Rc};

use tenprint_protocol::catalogue::{Action, CatalogueReply, Purpose};

use crate::{
    guard::Guard,
    key::{Encoded, key},
    world::{COORDINATOR, INDEX, Lease, Part, STORE, Space, Store, Write},
};

pub trait Value: Any + Debug {}
impl<T: Any + Debug> Value for T {}

pub struct Answer {
    pub key: Box<[u8]>,
    pub value: Rc<dyn Value>,
}

/// Whether the store gives up on a request, which then lands later.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Timing {
    Prompt,
    Late,
}

/// `None` if the request cannot have that timing.
type Perform = Box<dyn Fn(&mut Part, Timing) -> Option<Answer>>;

pub struct Request {
    pub what: String,
    pub part: usize,
    pub may_be_late: bool,
    pub perform: Perform,
}

pub enum Halt {
    At(Request),
    /// With an error. Its lease is left to lapse.
    Failed,
}

pub type Step<T = ()> = Result<T, Halt>;

/// Fails the job unless the condition holds.
pub fn require(condition: bool) -> Step {
    condition.then_some(()).ok_or(Halt::Failed)
}

pub struct Io<'a> {
    answers: std::slice::Iter<'a, Rc<dyn Value>>,
    without: Option<Guard>,
}

impl<'a> Io<'a> {
    pub fn new(answers: &'a [Rc<dyn Value>], without: Option<Guard>) -> Self {
        let answers = answers.iter();
        Self { answers, without }
    }

    pub fn keeps(&self, guard: Guard) -> bool {
        self.without != Some(guard)
    }

    fn ask<T: Value + Hash + Clone>(
        &mut self,
        what: impl FnOnce() -> String,
        (part, may_be_late): (usize, bool),
        perform: impl Fn(&mut Part, Timing) -> Option<T> + 'static,
    ) -> Step<T> {
        if let Some(answer) = self.answers.next() {
            let answer = (&**answer as &dyn Any).downcast_ref::<T>();
            return Ok(answer.expect("a job repeats its requests").clone());
        }
        let answer = |value: T| Answer {
            key: key(&value),
            value: Rc::new(value),
        };
        Err(Halt::At(Request {
            what: what(),
            part,
            may_be_late,
            perform: Box::new(move |part, timing| perform(part, timing).map(answer)),
        }))
    }

    /// A read or a listing. Or a change of what is never deleted, so that it does not matter if it lands twice.
    pub fn store<T: Value + Hash + Clone>(
        &mut self,
        what: &'static str,
        perform: impl Fn(&mut Store) -> T + 'static,
    ) -> Step<T> {
        self.ask(
            || what.into(),
            (STORE, false),
            move |part, _| match part {
                Part::Store(store) => Some(perform(store)),
                _ => None,
            },
        )
    }

    /// A write, and what `answer` makes of the store after it. If it is late, the caller has that
    /// answer all the same when the write `is_repeated`, and otherwise `None`.
    fn send<T: Value + Hash + Clone>(
        &mut self,
        write: Write,
        is_repeated: bool,
        answer: impl Fn(&Store) -> T + 'static,
    ) -> Step<Option<T>> {
        let sent = write.clone();
        self.ask(
            || format!("{write:?}"),
            (STORE, true),
            move |part, timing| {
                let Part::Store(store) = part else {
                    return None;
                };
                if timing == Timing::Late {
                    std::mem::take(&mut store.may_be_late).then_some(())?;
                    store.in_flight = Some(sent.clone());
                }
                Some((timing == Timing::Prompt || is_repeated).then(|| {
                    store.apply(sent.clone());
                    answer(store)
                }))
            },
        )
    }

    /// Writes. An earlier attempt may still be on its way.
    pub fn write(&mut self, write: Write) -> Step {
        self.send(write, true, |_| ()).map(drop)
    }

    /// The same, and reads what is there afterwards.
    pub fn write_and_read(
        &mut self,
        write: Write,
        read: impl Fn(&Store) -> bool + 'static,
    ) -> Step<bool> {
        Ok(self.send(write, true, read)? == Some(true))
    }

    /// Says whether the write was answered. If not, it may land at any later time.
    pub fn write_once(&mut self, write: Write) -> Step<bool> {
        Ok(self.send(write, false, |_| ())?.is_some())
    }

    pub fn index<T: Value + Hash + Clone>(
        &mut self,
        what: impl FnOnce() -> String,
        lease: Lease,
        perform: impl Fn(&mut Space) -> T + 'static,
    ) -> Step<T> {
        self.ask(what, (INDEX, false), move |part, _| match part {
            Part::Index(index) => Some(perform(index.0.entry(lease.generation).or_default())),
            _ => None,
        })
    }

    pub fn open(&mut self, generation: u32, purpose: Purpose, token: u64) -> Step<Lease> {
        let what = || format!("opens a lease for {purpose}");
        let opened = self.ask(what, (COORDINATOR, false), move |part, _| match part {
            Part::Coordinator(coordinator) => Some(coordinator.open(generation, purpose, token)),
            _ => None,
        });
        opened?.ok_or(Halt::Failed)
    }

    /// `None` if the lease has lapsed.
    pub fn try_act(&mut self, lease: Lease, action: Action) -> Step<Option<CatalogueReply>> {
        let sent = action.clone();
        let reply = self.ask(
            || format!("{action:?}"),
            (COORDINATOR, false),
            move |part, _| match part {
                Part::Coordinator(coordinator) => {
                    Some(Encoded(coordinator.act(lease, sent.clone())))
                }
                _ => None,
            },
        );
        Ok(reply?.0)
    }

    pub fn act(&mut self, lease: Lease, action: Action) -> Step<CatalogueReply> {
        self.try_act(lease, action)?.ok_or(Halt::Failed)
    }
}
