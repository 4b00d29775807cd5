//! A machine's syncs and its clock, which preloaded libraries put in the faults' hands.

use std::collections::BTreeMap;

use tenprint_testkit::{Run, Sandbox, SickDisk, WrongClock};

pub struct Machine {
    pub syncs: SickDisk,
    pub clock: WrongClock,
}

impl Machine {
    pub fn new(sandbox: &Sandbox) -> Self {
        Self {
            syncs: SickDisk::new(sandbox),
            clock: WrongClock::new(sandbox),
        }
    }

    /// Has a command run on this machine.
    pub fn host(&self, run: Run) -> Run {
        let mut variables = BTreeMap::<_, Vec<_>>::new();
        for (name, value) in self.syncs.env().into_iter().chain(self.clock.env()) {
            variables.entry(name).or_default().push(value);
        }
        (variables.iter()).fold(run, |run, (name, values)| run.env(name, values.join(":")))
    }
}
