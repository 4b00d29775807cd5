//! One run of `ssh`, and the SFTP session on its pipes. Any number of requests share it.

use std::{
    collections::HashMap,
    io::{self, IsTerminal},
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use russh_sftp::{
    client::{Config, RawSftpSession, error::Error as SftpError},
    protocol::{Handle as Opened, StatusCode},
};
use tokio::{
    io::AsyncReadExt,
    process::{Child, ChildStderr, Command},
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{Instant, sleep, timeout},
};

use crate::{
    fault::{Fault, Kind},
    store::backend::Pulse,
};

/// The library takes a handle for text. OpenSSH's are binary numbers, which are text while they are below 128.
const OPEN_FILES: usize = 48;
/// How many pieces of files may be on their way, in each direction.
pub(super) const PIECES_IN_FLIGHT: usize = 128;
/// How much of the end of the command's stderr is kept.
const LAST_WORDS_BYTES: usize = 600;
const LAST_WORDS_TIME: Duration = Duration::from_millis(500);
/// How long somebody at a terminal may take to answer ssh's questions.
const TYPING_TIME: Duration = Duration::from_secs(120);

/// What ssh says when trying again would not help, and might get this machine locked out.
const FINAL_WORDS: [&str; 5] = [
    "Permission denied",
    "Host key verification failed",
    "Too many authentication failures",
    "subsystem request failed",
    "Bad configuration option",
];

pub(super) struct Connection {
    pub session: RawSftpSession,
    extensions: HashMap<String, String>,
    files: Arc<Semaphore>,
    pub reads: Semaphore,
    pub writes: Semaphore,
    last_answer: Mutex<Instant>,
    has_logged_in: bool,
    is_lost: AtomicBool,
    last_words: watch::Receiver<Vec<u8>>,
    child: Mutex<Child>,
}

/// An open file or folder. Dropping it closes it.
pub(super) struct Handle {
    pub id: String,
    closing: Option<(
        Arc<Connection>,
        OwnedSemaphorePermit,
        tokio::runtime::Handle,
    )>,
}

impl Connection {
    pub(super) async fn open(command: &[String], pulse: &Pulse) -> Result<Arc<Self>, Fault> {
        let (program, arguments) = command
            .split_first()
            .ok_or_else(|| Kind::Refused.because("no command"))?;
        let mut command = Command::new(program);
        command.args(arguments).kill_on_drop(true);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|cause| {
            Kind::Refused.because(format!(
                "cannot run {program}: {cause}; install it, or give another --sftp-command"
            ))
        })?;
        let (Some(output), Some(input), Some(errors)) =
            (child.stdout.take(), child.stdin.take(), child.stderr.take())
        else {
            return Err(Kind::Refused.because(format!("{program} has no pipes")));
        };
        let config = Config {
            // The store's own loop decides when a request has stalled.
            request_timeout_secs: u32::MAX.into(),
            ..Config::default()
        };
        let mut connection = Self {
            session: RawSftpSession::new_with_config(tokio::io::join(output, input), config),
            extensions: HashMap::new(),
            files: Semaphore::new(OPEN_FILES).into(),
            reads: Semaphore::new(PIECES_IN_FLIGHT),
            writes: Semaphore::new(PIECES_IN_FLIGHT),
            last_answer: Instant::now().into(),
            has_logged_in: false,
            is_lost: false.into(),
            last_words: listen(errors),
            child: child.into(),
        };
        let version = tokio::select! {
            version = connection.ask(connection.session.init()) => version,
            never = allow_for_typing(pulse) => never,
        };
        (connection.extensions, connection.has_logged_in) = (version?.extensions, true);
        Ok(connection.into())
    }

    pub(super) fn offers(&self, extension: &str) -> bool {
        self.extensions.contains_key(extension)
    }

    pub(super) fn last_answer(&self) -> Instant {
        *self.last_answer.lock()
    }

    pub(super) fn is_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    /// Ends the command. The requests that wait for it fail.
    pub(super) fn give_up(&self) {
        self.is_lost.store(true, Relaxed);
        self.child.lock().start_kill().ok();
    }

    pub(super) async fn ask<T>(
        &self,
        request: impl Future<Output = Result<T, SftpError>>,
    ) -> Result<T, Fault> {
        let answer = self.ask_until_end(request).await?;
        answer.ok_or_else(|| Kind::Odd.because("the server answered \"end of file\""))
    }

    /// The same for a request that may find the end of a file or a folder.
    pub(super) async fn ask_until_end<T>(
        &self,
        request: impl Future<Output = Result<T, SftpError>>,
    ) -> Result<Option<T>, Fault> {
        let status = match request.await {
            Ok(answer) => Ok(answer),
            Err(SftpError::Status(status)) => Err(status),
            Err(_) => return Err(self.loss().await),
        };
        *self.last_answer.lock() = Instant::now();
        let status = match status {
            Ok(answer) => return Ok(Some(answer)),
            Err(status) => status,
        };
        let kind = match status.status_code {
            StatusCode::Eof => return Ok(None),
            StatusCode::NoSuchFile => Kind::Absent,
            StatusCode::PermissionDenied => Kind::Denied,
            StatusCode::NoConnection | StatusCode::ConnectionLost => Kind::Busy,
            _ => Kind::Odd,
        };
        Err(kind.because(format!(
            "the server answered \"{:.200}\"",
            status.error_message
        )))
    }

    /// Why the session has ended, in the command's own words if it had any.
    async fn loss(&self) -> Fault {
        self.is_lost.store(true, Relaxed);
        let mut words = self.last_words.clone();
        timeout(LAST_WORDS_TIME, words.wait_for(|_| false))
            .await
            .ok();
        self.give_up();
        let words = String::from_utf8_lossy(&words.borrow()).into_owned();
        let words = Vec::from_iter(words.split_whitespace()).join(" ");
        match &*words {
            "" => Kind::Silent.because("the connection has ended, or does not speak SFTP"),
            _ if !self.has_logged_in && FINAL_WORDS.iter().any(|it| words.contains(it)) => Kind::Refused.because(format!(
                "{words}; make sure that `sftp` can log in there without a question, as this user"
            )),
            _ => Kind::Silent.because(format!("the connection has ended: {words}")),
        }
    }

    /// Sends a request that opens something.
    pub(super) async fn handle<F>(
        self: &Arc<Self>,
        open: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<Handle, Fault>
    where
        F: Future<Output = Result<Opened, SftpError>> + Send + 'static,
    {
        let stopped = || Kind::Refused.because("the process is ending");
        let turn = self
            .files
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| stopped())?;
        let (connection, opening) = (self.clone(), open(self.clone()));
        // A task, so that the handle is closed even if nobody waits for it any more.
        let opened = tokio::spawn(async move {
            let id = connection.ask(opening).await?.handle;
            if id.contains(char::REPLACEMENT_CHARACTER) {
                return Err(Kind::Refused.because(
                    "this SFTP server names open files in a way that is not supported; use OpenSSH's",
                ));
            }
            let closing = Some((connection, turn, tokio::runtime::Handle::current()));
            Ok(Handle { id, closing })
        });
        opened.await.map_err(|_| stopped())?
    }
}

impl Handle {
    /// Some servers tell only now that a write has failed.
    pub(super) async fn close(mut self) -> Result<(), Fault> {
        let Some((connection, _turn, _)) = self.closing.take() else {
            return Ok(());
        };
        connection
            .ask(connection.session.close(&self.id))
            .await
            .map(drop)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Some((connection, turn, runtime)) = self.closing.take() {
            let id = std::mem::take(&mut self.id);
            runtime.spawn(async move {
                connection.session.close(id).await.ok();
                drop(turn);
            });
        }
    }
}

/// Keeps the end of what the command says. The channel closes when it has no more to say.
fn listen(mut errors: ChildStderr) -> watch::Receiver<Vec<u8>> {
    let (sender, receiver) = watch::channel(Vec::new());
    tokio::spawn(async move {
        let mut buffer = [0; LAST_WORDS_BYTES];
        while let Ok(length @ 1..) = errors.read(&mut buffer).await {
            sender.send_modify(|words| {
                words.extend_from_slice(&buffer[..length]);
                words.drain(..words.len().saturating_sub(LAST_WORDS_BYTES));
            });
        }
    });
    receiver
}

/// ssh may be asking for a passphrase, which is no stall. Never resolves.
async fn allow_for_typing<T>(pulse: &Pulse) -> T {
    let began = Instant::now();
    while io::stderr().is_terminal() && began.elapsed() < TYPING_TIME {
        pulse.beat();
        sleep(Duration::from_secs(1)).await;
    }
    std::future::pending().await
}
