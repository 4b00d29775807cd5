//! The thread that groups a node's writes into fsyncs.

use std::{
    io,
    pin::pin,
    sync::Arc,
    thread::{self, JoinHandle},
};

use futures::FutureExt;
use parking_lot::Mutex;
use tenprint_protocol::simulation::{self, Delay};
use tokio::{
    sync::{Notify, mpsc},
    task::unconstrained,
};

use super::{
    Edit,
    database::{Database, closed},
};

const QUEUED_JOBS: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

enum Job {
    Write(Vec<Edit>, Done),
    Probe,
    Stop,
}

pub(super) struct Writer {
    jobs: mpsc::Sender<Job>,
    worker: Worker,
}

enum Worker {
    Thread(Mutex<Option<JoinHandle<()>>>),
    Simulated(Arc<Inline>),
}

/// In a simulation, a task does the jobs, and so does whoever would block for them.
struct Inline {
    database: Arc<Database>,
    /// `None` once the writer has ended.
    queue: Mutex<Option<mpsc::Receiver<Job>>>,
    queued: Notify,
}

impl Writer {
    pub fn start(database: &Arc<Database>) -> io::Result<Self> {
        let ((jobs, mut queue), database) = (mpsc::channel(QUEUED_JOBS), database.clone());
        let worker = if simulation::is_on() {
            let inline = Arc::new(Inline {
                database,
                queue: Mutex::new(Some(queue)),
                queued: Notify::new(),
            });
            tokio::spawn(inline.clone().work());
            Worker::Simulated(inline)
        } else {
            let builder = thread::Builder::new().name("log-writer".into());
            let thread = builder.spawn(move || {
                while let Some(job) = queue.blocking_recv()
                    && work_off(&database, job, &mut queue)
                {}
            })?;
            Worker::Thread(Mutex::new(Some(thread)))
        };
        Ok(Self { jobs, worker })
    }

    fn inline(&self) -> Option<&Inline> {
        match &self.worker {
            Worker::Simulated(inline) if simulation::is_on() => Some(inline),
            _ => None,
        }
    }

    fn note_queued(&self) {
        self.inline().inspect(|inline| inline.queued.notify_one());
    }

    pub async fn submit(&self, edits: Vec<Edit>, done: Done) -> io::Result<()> {
        let sent = self.jobs.send(Job::Write(edits, done)).await;
        self.note_queued();
        sent.map_err(|_| closed())
    }

    /// Has the disk probed, unless the queue is full.
    pub fn probe(&self) {
        let _ = self.jobs.try_send(Job::Probe);
        self.note_queued();
    }

    /// Blocks on `work`, which waits for nothing but this writer.
    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        let Some(inline) = self.inline() else {
            return futures::executor::block_on(work);
        };
        let mut work = pin!(unconstrained(work));
        loop {
            match work.as_mut().now_or_never() {
                Some(done) => return done,
                None => assert!(inline.drain(), "the write waits for something else"),
            }
        }
    }

    /// Does the queued jobs, and takes no more. Blocks.
    pub fn finish(&self) {
        let _ = self.block_on(self.jobs.send(Job::Stop));
        match &self.worker {
            Worker::Thread(thread) => _ = thread.lock().take().map(JoinHandle::join),
            Worker::Simulated(inline) => _ = inline.drain(),
        }
    }
}

impl Inline {
    async fn work(self: Arc<Self>) {
        loop {
            self.queued.notified().await;
            let pace = &self.database.pace;
            pace.time_wait(simulation::wait(Delay::Sync)).await;
            self.drain();
        }
    }

    /// Says whether there was a job.
    fn drain(&self) -> bool {
        let mut slot = self.queue.lock();
        let Some((job, queue)) = (slot.as_mut()).and_then(|it| Some((it.try_recv().ok()?, it)))
        else {
            return false;
        };
        if !work_off(&self.database, job, queue) {
            *slot = None;
        }
        true
    }
}

/// Does `first` and the jobs that are queued behind it. Says whether the writer goes on.
fn work_off(database: &Database, first: Job, queue: &mut mpsc::Receiver<Job>) -> bool {
    let mut next = Some(first);
    while let Some(Job::Write(..) | Job::Probe) = next {
        let (mut edits, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some(Job::Write(more, done)) =
            next.take_if(|job| matches!(job, Job::Write(..)) && bytes < GROUP_BYTES)
        {
            bytes += more.iter().map(Edit::size_bytes).sum::<usize>();
            edits.extend(more);
            waiting.push(done);
            next = queue.try_recv().ok();
        }
        let result = if waiting.is_empty() {
            next = None;
            database.probe()
        } else {
            database.write_when_there_is_room(&edits)
        };
        // Before the writers hear of it, so that none takes it for damage to its own replica.
        if let Err(error) = &result {
            database.fail(error);
        }
        for done in waiting {
            done(
                result
                    .as_ref()
                    .copied()
                    .map_err(|error| io::Error::new(error.kind(), error.to_string())),
            );
        }
        if result.is_err() {
            // A later write must not land past the hole that this one leaves.
            return false;
        }
        next = next.or_else(|| queue.try_recv().ok());
    }
    next.is_none()
}
