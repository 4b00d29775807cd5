//! Exit codes, and the last words that go with them.

use std::error::Error;

use tenprint_client::IndexError;
use tenprint_protocol::printable;

use crate::output::{self, note};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    /// The snapshot was saved, but files were unreadable or changed while read.
    Incomplete = 3,
    NoRepository = 10,
    Unreachable = 11,
    WrongPassword = 12,
    Interrupted = 130,
    /// What a shell reports for a program that SIGPIPE ended.
    ClosedPipe = 141,
}

#[derive(Debug, thiserror::Error)]
#[error("{error:#}")]
struct Coded {
    exit: Exit,
    error: anyhow::Error,
}

impl Exit {
    /// An error that ends the process with this code.
    pub fn because(self, error: impl Into<anyhow::Error>) -> anyhow::Error {
        let error = error.into();
        Coded { exit: self, error }.into()
    }

    /// The code that an error leads to.
    pub fn of(error: &anyhow::Error) -> Self {
        error.chain().find_map(classify).unwrap_or(Self::Failed)
    }

    pub fn now(self) -> ! {
        crate::log_queue::finish();
        std::process::exit(self as i32)
    }

    /// Ends a process in which RocksDB's threads may still run.
    pub fn abruptly(self) -> ! {
        // SAFETY: `_exit` takes a number. Unlike `exit` it runs no C++ destructors, which
        // would wait for those threads, or take their locks from under them.
        unsafe { libc::_exit(self as i32) }
    }
}

/// Tells the user why the command failed, unless nobody is listening.
pub fn report(error: &anyhow::Error) -> Exit {
    if output::is_closed() {
        return Exit::ClosedPipe;
    }
    note!("error: {}", describe(error));
    Exit::of(error)
}

/// The chain of causes, without those that the message before has quoted. It is safe to print.
pub fn describe(error: &anyhow::Error) -> String {
    let mut message = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    printable(&message).into_owned()
}

fn classify(error: &(dyn Error + 'static)) -> Option<Exit> {
    if let Some(coded) = error.downcast_ref::<Coded>() {
        return Some(coded.exit);
    }
    match error.downcast_ref() {
        Some(tenprint_repository::Error::NoRepository { .. }) => return Some(Exit::NoRepository),
        Some(tenprint_repository::Error::WrongPassword) => return Some(Exit::WrongPassword),
        _ => {}
    }
    let index = error.downcast_ref::<IndexError>();
    let index = index.or_else(|| {
        error
            .downcast_ref::<std::sync::Arc<IndexError>>()
            .map(AsRef::as_ref)
    });
    index?.is_unreachable().then_some(Exit::Unreachable)
}
