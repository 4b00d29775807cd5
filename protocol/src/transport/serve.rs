//! Reading a connection's requests and writing their answers, within a budget.
//!
//! tarpc's own server channel reads whatever arrives, and keeps a buffer as large
//! as the largest frame for as long as the connection lives. This one reads a
//! request only once it is paid for, and an idle connection holds next to nothing.

use std::{collections::HashMap, io, time::Duration};

use serde::{Serialize, de::DeserializeOwned};
use tarpc::{ServerError, context::Context};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    sync::mpsc,
    task::{AbortHandle, JoinSet},
    time::{Instant, timeout, timeout_at},
};

use super::{
    Budget, Connection,
    budget::{Account, Ticket},
    frames::{self, Call, Reply},
};
use crate::limits;

/// Frames up to this size are read before they are paid for, since only their
/// content tells whether they cancel a request or ask for a large answer.
const SMALL_FRAME_BYTES: usize = 2 << 10;

/// Holds at most [`limits::REQUESTS_PER_CONNECTION`] frames, since each has a ticket.
type Outbox = mpsc::UnboundedSender<(Vec<u8>, Ticket)>;

/// Serves a connection until it closes, idles, stalls or breaks the protocol.
///
/// `handle` answers one request, normally by a generated server's `serve`.
/// `answer_bytes` says how large the answer to a small request may be.
pub async fn serve<Req, Resp, F>(
    connection: Connection,
    budget: &Budget,
    answer_bytes: impl Fn(&Req) -> usize,
    handle: impl Fn(Context, Req) -> F,
) -> io::Result<()>
where
    Req: DeserializeOwned,
    Resp: Serialize,
    F: Future<Output = Result<Resp, ServerError>> + Send + 'static,
{
    let (reader, writer) = tokio::io::split(connection.0);
    let (outbox, answers) = mpsc::unbounded_channel();
    let mut inbox = Inbox {
        reader: BufReader::with_capacity(SMALL_FRAME_BYTES, reader),
        account: budget.open_account(),
        outbox: outbox.clone(),
        budget,
    };
    let read = async {
        let mut running = Running::default();
        while let Some((frame, ticket)) = inbox.next_frame().await? {
            let length = frame.len();
            let call = frames::decode(&frame)?;
            drop(frame);
            let (id, timeout_ms, body) = match call {
                Call::Request {
                    id,
                    timeout_ms,
                    body,
                } => (id, timeout_ms, body),
                Call::Cancel { id } => {
                    running.cancel(id);
                    continue;
                }
            };
            let ticket = match ticket {
                Some(ticket) => ticket,
                None => inbox.account.pay(length + answer_bytes(&body)).await,
            };
            let time = Duration::from_millis(timeout_ms.into()).min(limits::REQUEST_TIME);
            let (work, outbox) = (handle(super::link::context(time), body), outbox.clone());
            running.start(id, async move {
                // The caller gives up at the same time, and needs no answer.
                if let Ok(body) = timeout(time, work).await {
                    post(&outbox, id, body.map_err(|error| error.detail), ticket);
                }
            });
        }
        Ok(())
    };
    tokio::select! {
        ended = read => ended,
        ended = write_answers(writer, answers, budget) => ended,
    }
}

struct Inbox<'a, R> {
    reader: BufReader<R>,
    account: Account,
    outbox: Outbox,
    budget: &'a Budget,
}

impl<R: AsyncRead + Unpin> Inbox<'_, R> {
    /// The next frame, with its ticket unless it is small. `None` ends the connection in good order.
    async fn next_frame(&mut self) -> io::Result<Option<(Vec<u8>, Option<Ticket>)>> {
        if !self.has_more().await? {
            return Ok(None);
        }
        let length = Pace::start(self.budget)
            .keep(0, self.reader.read_u32())
            .await? as usize;
        if length > limits::FRAME_BYTES {
            return Err(self.refuse(length).await?);
        }
        let ticket = match length {
            ..=SMALL_FRAME_BYTES => None,
            _ => Some(self.account.pay(length).await),
        };
        let (mut frame, pace) = (Vec::with_capacity(length), Pace::start(self.budget));
        let mut rest = (&mut self.reader).take(length as u64);
        while frame.len() < length {
            if pace.keep(frame.len(), rest.read_buf(&mut frame)).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(Some((frame, ticket)))
    }

    async fn has_more(&mut self) -> io::Result<bool> {
        loop {
            match timeout(self.budget.idle_time, self.reader.fill_buf()).await {
                Ok(read) => return read.map(|bytes| !bytes.is_empty()),
                Err(_) if self.account.is_idle() => return Ok(false),
                Err(_) => {}
            }
        }
    }

    /// Tells the caller that its request is too long, and drops what follows until it has heard.
    async fn refuse(&mut self, length: usize) -> io::Result<io::Error> {
        let (reason, reader) = (frames::too_long(length), &mut self.reader);
        let read_id = async {
            let _kind_of_call = reader.read_u32_le().await?;
            reader.read_u64_le().await
        };
        let id = Pace::start(self.budget).keep(0, read_id).await?;
        post::<()>(
            &self.outbox,
            id,
            Err(reason.clone()),
            self.account.pay(0).await,
        );
        let mut nowhere = tokio::io::sink();
        let _ = timeout(
            limits::HANDSHAKE_TIME,
            tokio::io::copy_buf(reader, &mut nowhere),
        )
        .await;
        Ok(io::Error::new(io::ErrorKind::InvalidData, reason))
    }
}

fn post<T: Serialize>(outbox: &Outbox, id: u64, body: Result<T, String>, mut ticket: Ticket) {
    let frame = frames::frame(&Reply { id, body }).or_else(|error| {
        let body = Err(error.to_string());
        frames::frame(&Reply::<()> { id, body })
    });
    if let Ok(frame) = frame {
        ticket.shrink(frame.len());
        let _ = outbox.send((frame, ticket));
    }
}

async fn write_answers(
    mut writer: impl AsyncWrite + Unpin,
    mut answers: mpsc::UnboundedReceiver<(Vec<u8>, Ticket)>,
    budget: &Budget,
) -> io::Result<()> {
    while let Some((frame, _ticket)) = answers.recv().await {
        let (mut sent, pace) = (0, Pace::start(budget));
        while sent < frame.len() {
            match pace.keep(sent, writer.write(&frame[sent..])).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                more => sent += more,
            }
        }
        pace.keep(sent, writer.flush()).await?;
    }
    Ok(())
}

/// When a message began to move. A caller that lets it stand still would hold its ticket for ever.
struct Pace {
    began: Instant,
    stall_time: Duration,
}

impl Pace {
    fn start(budget: &Budget) -> Self {
        Self {
            began: Instant::now(),
            stall_time: budget.stall_time,
        }
    }

    async fn keep<T>(
        &self,
        moved_bytes: usize,
        step: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        let earned = Duration::from_secs((moved_bytes / limits::LEAST_BYTES_PER_SECOND) as u64);
        let deadline = (self.began + earned).min(Instant::now()) + self.stall_time;
        let stalled = |_| io::Error::new(io::ErrorKind::TimedOut, "a message stood still");
        timeout_at(deadline, step).await.map_err(stalled)?
    }
}

/// The requests being worked on. Dropping it ends them.
#[derive(Default)]
struct Running {
    tasks: JoinSet<()>,
    by_id: HashMap<u64, AbortHandle>,
}

impl Running {
    fn start(&mut self, id: u64, work: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        if self.by_id.len() > 2 * self.tasks.len() {
            self.by_id.retain(|_, task| !task.is_finished());
        }
        self.by_id.insert(id, self.tasks.spawn(work));
    }

    fn cancel(&mut self, id: u64) {
        if let Some(task) = self.by_id.remove(&id) {
            task.abort();
        }
    }
}
