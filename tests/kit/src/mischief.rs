//! What a test has a store do wrong, whichever way the store is reached.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
};

#[derive(Debug, Clone)]
pub struct Request {
    /// `read`, `size`, `list`, `create`, `replace` or `delete`.
    pub verb: String,
    /// Below the repository.
    pub name: String,
    pub payload: Vec<u8>,
}

impl Request {
    /// The verb and the folder, such as `create snapshots`.
    pub fn kind(&self) -> String {
        format!("{} {}", self.verb, self.name.split('/').next().unwrap())
    }

    pub fn reads(&self, name: &str) -> bool {
        ["read", "size"].contains(&&*self.verb) && self.name == name
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// The connection is closed, and nothing is done.
    Refused,
    /// It is done, and then the connection breaks.
    ReplyLost,
    /// The connection is closed, and it is done at [`Mischief::land_late_requests`].
    Late,
    /// 404, or `ENOENT`.
    NotFound,
    /// 409, or `EEXIST`.
    Conflict,
    /// 500, or `EIO`.
    Error,
    /// Half of the bytes are given out, or kept, with every sign of success.
    Cut,
    /// A bit is flipped, or an error page comes with a status of success.
    Wrong,
    /// No answer comes.
    Stall,
    /// 403 for a file in cold storage, or `EACCES`.
    Archived,
    /// 403, or `EACCES`.
    Denied,
    /// 507, or `ENOSPC`.
    Full,
    /// A bucket ignores `If-None-Match`.
    Unconditional,
}

type Rule = Box<dyn FnMut(&Request) -> Option<Way> + Send>;

#[derive(Default)]
struct State {
    rule: Option<Rule>,
    log: Vec<Request>,
    is_unlogged: bool,
    faults: usize,
    late: Vec<Request>,
    stalled: Vec<Box<dyn Send>>,
}

#[derive(Clone)]
pub struct Mischief {
    pub repository: PathBuf,
    state: Arc<Mutex<State>>,
}

impl Mischief {
    pub fn new(repository: PathBuf) -> Self {
        let state = Arc::default();
        Self { repository, state }
    }

    /// For long runs, whose requests would fill the memory.
    pub fn unlogged(repository: PathBuf) -> Self {
        let mischief = Self::new(repository);
        mischief.state().is_unlogged = true;
        mischief
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Asks `rule` about each request from now on, and starts the log and the count anew.
    pub fn set(&self, rule: impl FnMut(&Request) -> Option<Way> + Send + 'static) {
        let mut state = self.state();
        state.rule = Some(Box::new(rule));
        (state.log, state.faults) = (Vec::new(), 0);
    }

    /// Fails one request: that of this [`kind`](Request::kind) which has `skipped` before it.
    pub fn once(&self, kind: &str, skipped: usize, way: Way) {
        let (kind, mut turns) = (kind.to_owned(), 0..);
        self.set(move |request| {
            (request.kind() == kind && turns.next() == Some(skipped)).then_some(way)
        });
    }

    /// Fails every read of one file.
    pub fn withhold(&self, name: &str, way: Way) {
        let name = name.to_owned();
        self.set(move |request| request.reads(&name).then_some(way));
    }

    /// Makes the store honest, and breaks the connections that stand still.
    pub fn end(&self) {
        let mut state = self.state();
        state.rule = None;
        state.stalled.clear();
    }

    pub fn log(&self) -> Vec<Request> {
        self.state().log.clone()
    }

    /// How many requests the rule has failed.
    pub fn faults(&self) -> usize {
        self.state().faults
    }

    pub fn judge(&self, request: &Request) -> Option<Way> {
        let mut state = self.state();
        let way = state.rule.as_mut().and_then(|rule| rule(request));
        if !state.is_unlogged {
            state.log.push(request.clone());
        }
        state.faults += usize::from(way.is_some());
        if way == Some(Way::Late) {
            state.late.push(request.clone());
        }
        way
    }

    /// Keeps a connection open and unanswered.
    pub fn hold(&self, connection: impl Send + 'static) {
        let mut state = self.state();
        if state.rule.is_some() {
            state.stalled.push(Box::new(connection));
        }
    }

    pub fn land_late_requests(&self) {
        let late = std::mem::take(&mut self.state().late);
        late.iter().for_each(|request| _ = self.apply(request));
    }

    /// Carries out a write or a deletion. False if a create finds its name taken.
    pub fn apply(&self, request: &Request) -> bool {
        let (_turn, path) = (self.state(), self.repository.join(&request.name));
        match &*request.verb {
            "delete" => _ = fs::remove_file(path),
            "create" if path.exists() => return false,
            _ => {
                let draft = self.repository.with_extension("draft");
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(&draft, &request.payload).unwrap();
                fs::rename(draft, path).unwrap();
            }
        }
        true
    }
}
