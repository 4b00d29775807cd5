//! A request that a store has failed, in words: what was asked, what came back, and what to do.

use std::{fmt, time::Duration};

/// Why an attempt failed.
#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub kind: Kind,
    /// What came back, in words that are safe to print.
    pub answer: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The store says that there is no such file.
    Absent,
    /// The store says that the name is in use.
    Taken,
    /// The file is there, but the bytes that were asked for are not.
    Corrupt,
    /// The file is in cold storage.
    Archived,
    /// Nothing that behaves as a store answered. The address may be wrong.
    Silent,
    /// The store answered that it cannot serve the request now.
    Busy,
    /// An answer that is seldom passing, and so is worth only a few more tries.
    Odd,
    Denied,
    Full,
    /// The request can never succeed as it stands. The answer says what to do.
    Refused,
}

impl Kind {
    pub(crate) fn because(self, answer: impl ToString) -> Fault {
        Fault {
            kind: self,
            answer: tenprint_protocol::printable(&answer.to_string()).into_owned(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verb {
    Open,
    Read,
    Write,
    Delete,
    List,
}

/// What was asked of a store.
#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub verb: Verb,
    /// A file or a folder, and the store that it is in.
    pub subject: String,
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.verb {
            Verb::Open => "open",
            Verb::Read => "read",
            Verb::Write => "write",
            Verb::Delete => "delete",
            Verb::List => "list",
        };
        write!(f, "{verb} {}", self.subject)
    }
}

/// Why the store was given up on. Nothing is known to be lost.
#[derive(Debug, Clone)]
pub struct StoreError {
    pub(crate) request: Request,
    pub(crate) fault: Fault,
    /// For how long it was tried.
    pub(crate) waited: Duration,
    /// Whether the store has ever answered this process.
    pub(crate) was_reached: bool,
}

impl StoreError {
    pub(crate) fn at_once(request: Request, fault: Fault) -> Self {
        Self {
            request,
            fault,
            waited: Duration::ZERO,
            was_reached: true,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.fault.kind == Kind::Full
    }

    pub(crate) fn is_denied(&self) -> bool {
        self.fault.kind == Kind::Denied
    }

    /// Whether the store works, but will not give out this one file.
    pub(crate) fn is_withheld(&self) -> bool {
        self.request.verb == Verb::Read && matches!(self.fault.kind, Kind::Archived | Kind::Denied)
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot {}: {}", self.request, self.fault.answer)?;
        match self.fault.kind {
            Kind::Silent if !self.was_reached => {
                f.write_str("; check the address, and that the store is running")
            }
            Kind::Silent | Kind::Busy => write!(
                f,
                "; gave up after {}; run the command again when the store is back, or give a longer --store-patience",
                seconds(self.waited)
            ),
            Kind::Archived => f.write_str(
                "; it is archived and not lost; have the store restore it from its archive, and run the command again",
            ),
            Kind::Denied => f.write_str("; check who this command runs as, and what the store allows them"),
            Kind::Full => f.write_str("; make room in the store, as with `tenprint forget --prune`"),
            Kind::Absent => f.write_str("; check that the bucket or the folder exists"),
            Kind::Odd | Kind::Corrupt | Kind::Taken => {
                f.write_str("; look for the cause in the store's own log, and run the command again")
            }
            Kind::Refused => Ok(()),
        }
    }
}

impl std::error::Error for StoreError {}

pub(crate) fn seconds(time: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(time.as_secs_f64().round() as u64))
}
