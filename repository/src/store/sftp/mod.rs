//! A folder on an SFTP server as a store, reached through the user's own `ssh`.
//!
//! It has the layout of a local folder, and is written in the same way: a file is filled as
//! `NAME#NUMBER`, synced, and then linked into place. All requests share one connection, and an
//! attempt that finds it lost makes the next.

mod address;
mod connection;
mod read;
mod write;

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::FutureExt;
use object_store::{PutPayload, path::Path};
use parking_lot::Mutex;
use tenprint_protocol::failpoint;
use tokio::time::{Instant, sleep};

pub(crate) use self::address::Address;
use self::{connection::Connection, read::Remote};
use super::backend::{Attempt, Backend, IsOwn, Mode, Page, Part, Pulse};
use crate::fault::{Fault, Kind};

/// A connection that was silent for this long while an attempt waited is not used again.
const SILENCE: Duration = Duration::from_secs(4);
/// A failure to connect answers for all attempts for this long, so that they do not each run ssh.
const REST: Duration = Duration::from_millis(250);
const HEARTBEAT: Duration = Duration::from_millis(100);

pub(super) struct Sftp {
    address: Address,
    link: tokio::sync::Mutex<Link>,
    /// Beats while a connection is being made, for all the attempts that wait for it.
    dialling: Pulse,
    /// The permissions of the config, once it has been seen.
    config_mode: OnceLock<u32>,
    /// Drafts of attempts that broke off, which the next write deletes.
    litter: Mutex<Vec<String>>,
}

enum Link {
    None,
    Up(Arc<Connection>),
    Failed(Instant, Fault),
}

/// Gives a connection up if an attempt on it is abandoned in silence.
struct Watch<'a> {
    connection: &'a Connection,
    began: Instant,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let is_short = failpoint::is_set("store-short-stall");
        let limit = if is_short { 3 * HEARTBEAT } else { SILENCE };
        if self.began.max(self.connection.last_answer()).elapsed() >= limit {
            self.connection.give_up();
        }
    }
}

impl Sftp {
    pub(super) fn new(address: Address) -> Self {
        Self {
            address,
            link: Link::None.into(),
            dialling: Pulse::new(),
            config_mode: OnceLock::new(),
            litter: Mutex::default(),
        }
    }

    async fn connection(&self) -> Result<Arc<Connection>, Fault> {
        let mut link = self.link.lock().await;
        match &*link {
            Link::Up(connection) if !connection.is_lost() => return Ok(connection.clone()),
            Link::Failed(when, fault) if fault.kind == Kind::Refused || when.elapsed() < REST => {
                return Err(fault.clone());
            }
            _ => {}
        }
        let opened = Connection::open(&self.address.command(), &self.dialling).await;
        *link = match &opened {
            Ok(connection) => Link::Up(connection.clone()),
            Err(fault) => Link::Failed(Instant::now(), fault.clone()),
        };
        opened
    }

    fn attempt<'a, T, F>(
        &'a self,
        pulse: Pulse,
        work: impl FnOnce(Remote<'a>) -> F + Send + 'a,
    ) -> Attempt<'a, T>
    where
        T: Send,
        F: Future<Output = Result<T, Fault>> + Send,
    {
        async move {
            let connection = beating(&pulse, || self.dialling.last(), self.connection()).await?;
            pulse.beat();
            let _watch = Watch {
                connection: &connection,
                began: Instant::now(),
            };
            let remote = Remote {
                connection: connection.clone(),
                root: &self.address.path,
                config_mode: &self.config_mode,
            };
            // A server answers in order, so any answer brings this attempt's nearer.
            beating(&pulse, || connection.last_answer(), work(remote)).await
        }
        .boxed()
    }
}

/// Does `work`, and has `pulse` follow another sign of life meanwhile.
async fn beating<T>(pulse: &Pulse, last: impl Fn() -> Instant, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        tokio::select! {
            biased;
            outcome = &mut work => return outcome,
            () = sleep(HEARTBEAT) => if last() > pulse.last() { pulse.beat() },
        }
    }
}

impl Backend for Sftp {
    fn read(&self, path: &Path, range: Option<Range<u64>>, pulse: Pulse) -> Attempt<'_, Part> {
        let name = path.to_string();
        self.attempt(
            pulse,
            |remote| async move { remote.read(&name, range).await },
        )
    }

    fn size(&self, path: &Path, pulse: Pulse) -> Attempt<'_, u64> {
        let name = path.to_string();
        self.attempt(pulse, |remote| async move { remote.size(&name).await })
    }

    fn write(&self, path: &Path, payload: PutPayload, mode: Mode, pulse: Pulse) -> Attempt<'_, ()> {
        let name = path.to_string();
        self.attempt(pulse, move |remote| async move {
            remote.write(&name, &payload, mode, &self.litter).await
        })
    }

    fn delete(&self, path: &Path, pulse: Pulse) -> Attempt<'_, ()> {
        let name = path.to_string();
        self.attempt(pulse, |remote| async move { remote.delete(&name).await })
    }

    fn list(
        &self,
        folder: &str,
        _: &str,
        is_own: IsOwn,
        _: Option<String>,
        pulse: Pulse,
    ) -> Attempt<'_, Page> {
        let folder = folder.to_owned();
        self.attempt(pulse, |remote| async move {
            let files = remote.list(&folder, &is_own).await?;
            Ok(Page { files, next: None })
        })
    }
}
