//! A small S3 server on loopback, which keeps one repository in a folder.
//!
//! It counts what it is asked, answers as late as it is told, and fails as it is told.

use std::{
    collections::{BTreeMap, HashMap},
    env,
    fs::{self, File, Metadata},
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use jiff::Timestamp;

use crate::{
    command::Run,
    mischief::{Mischief, Request, Way},
};

pub const LOCATION: &str = "s3://bucket/repo";

/// As S3 has it.
const PAGE_NAMES: usize = 1000;
/// So few that most listings of containers take several pages.
const SHORT_PAGE_NAMES: usize = 6;

const ERROR_PAGE: &str = "<html><head><title>Oops</title></head><body>Try later</body></html>";

pub struct Bucket {
    pub address: String,
    server: Arc<Server>,
}

/// What a bucket has been asked.
#[derive(Debug, Clone, Default)]
pub struct Traffic {
    pub requests: u64,
    /// The bodies of the answers.
    pub bytes_downloaded: u64,
    /// The bodies of the requests.
    pub bytes_uploaded: u64,
    /// How many requests were of each [`kind`](Request::kind).
    pub kinds: BTreeMap<String, u64>,
}

struct Server {
    mischief: Mischief,
    page_names: usize,
    delay: Mutex<Duration>,
    traffic: Mutex<Traffic>,
    authorization: Mutex<String>,
    is_closed: AtomicBool,
}

struct Answer {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

impl Bucket {
    /// A bucket that never fails, over the repository in `folder`.
    pub fn honest(folder: impl Into<PathBuf>) -> Self {
        Self::listen(Mischief::unlogged(folder.into()), PAGE_NAMES)
    }

    /// A bucket that does what `mischief` says, and lists a few names a page.
    pub fn start(mischief: Mischief) -> Self {
        Self::listen(mischief, SHORT_PAGE_NAMES)
    }

    fn listen(mischief: Mischief, page_names: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Arc::new(Server {
            mischief,
            page_names,
            delay: Mutex::default(),
            traffic: Mutex::default(),
            authorization: Mutex::default(),
            is_closed: AtomicBool::new(false),
        });
        let bucket = Self {
            address: listener.local_addr().unwrap().to_string(),
            server: server.clone(),
        };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if server.is_closed.load(SeqCst) {
                    return;
                }
                let server = server.clone();
                thread::spawn(move || converse(client, &server));
            }
        });
        bucket
    }

    /// Makes each answer from now on wait this long.
    pub fn set_delay(&self, delay: Duration) {
        *self.server.delay.lock().unwrap() = delay;
    }

    /// What it has been asked since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.server.traffic.lock().unwrap())
    }

    /// The `authorization` header of the last request.
    pub fn authorization(&self) -> String {
        self.server.authorization.lock().unwrap().clone()
    }

    /// Makes this bucket the repository of a command of Tenprint or restic.
    pub fn serve<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let for_restic = format!("s3:http://{}/bucket/repo", self.address);
        confine(command, &self.address)
            .env("TENPRINT_REPO", LOCATION)
            .env("RESTIC_REPOSITORY", for_restic)
            // Without it, restic asks the bucket where it is.
            .env("AWS_DEFAULT_REGION", "us-east-1")
    }
}

/// A command that can reach no S3 server but this one, and asks nobody for credentials.
pub fn with_s3(run: Run, address: &str) -> Run {
    run.configure(|command| confine(command, address))
}

fn confine<'a>(command: &'a mut Command, address: &str) -> &'a mut Command {
    for (name, _) in env::vars() {
        if name.starts_with("AWS_") || name.to_uppercase().ends_with("_PROXY") {
            command.env_remove(&name);
        }
    }
    command
        .env("AWS_ENDPOINT", format!("http://{address}"))
        .env("AWS_EC2_METADATA_DISABLED", "true")
        // Release 0.1.0 does not know that switch.
        .env("AWS_METADATA_ENDPOINT", format!("http://{address}"))
        .env("AWS_ACCESS_KEY_ID", "tenprint-test")
        .env("AWS_SECRET_ACCESS_KEY", "not-a-secret")
}

impl Drop for Bucket {
    fn drop(&mut self) {
        self.server.is_closed.store(true, SeqCst);
        TcpStream::connect(&self.address).ok();
    }
}

fn converse(client: TcpStream, server: &Server) -> io::Result<()> {
    client.set_nodelay(true)?;
    let (mut input, mischief) = (BufReader::new(client.try_clone()?), &server.mischief);
    while let Some((mut request, fields)) = receive(&mut input)? {
        *server.authorization.lock().unwrap() =
            fields.get("authorization").cloned().unwrap_or_default();
        server.traffic.lock().unwrap().count(&request);
        let delay = *server.delay.lock().unwrap();
        thread::sleep(delay);
        let way = mischief.judge(&request);
        let writes = ["create", "replace"].contains(&&*request.verb);
        let mut answer = match way {
            Some(Way::Refused | Way::Late) => return Ok(()),
            Some(Way::Stall) => {
                mischief.hold(client);
                return Ok(());
            }
            Some(Way::NotFound) => Answer::error(404, "NoSuchKey"),
            Some(Way::Conflict) => Answer::error(409, "ConditionalRequestConflict"),
            Some(Way::Error) => Answer::error(500, "InternalError"),
            Some(Way::Archived) => Answer::error(403, "InvalidObjectState"),
            Some(Way::Denied) => Answer::error(403, "AccessDenied"),
            Some(Way::Full) => Answer::error(507, "InsufficientStorage"),
            // An upload is signed with its hash, so a server notices one that was changed on its way.
            Some(Way::Wrong) if writes => Answer::error(400, "XAmzContentSHA256Mismatch"),
            Some(Way::Wrong) if request.verb != "read" => Answer::new(200, "", ERROR_PAGE),
            _ => {
                match way {
                    Some(Way::Cut) => request.payload.truncate(request.payload.len() / 2),
                    Some(Way::Unconditional) if writes => request.verb = "replace".into(),
                    _ => {}
                }
                serve(&request, &fields, server)
            }
        };
        let middle = answer.body.len() / 2;
        match way {
            Some(Way::Cut) => answer.body.truncate(middle),
            Some(Way::Wrong) if request.verb == "read" && middle > 0 => answer.body[middle] ^= 1,
            _ => {}
        }
        let head = answer.head();
        let body = if request.verb == "size" {
            &[][..]
        } else {
            &answer.body
        };
        server.traffic.lock().unwrap().bytes_downloaded += body.len() as u64;
        if way == Some(Way::ReplyLost) {
            let bytes = [head.as_bytes(), body].concat();
            return (&client).write_all(&bytes[..bytes.len() / 2]);
        }
        (&client).write_all(head.as_bytes())?;
        (&client).write_all(body)?;
    }
    Ok(())
}

/// A request, with its headers and the parts of its query by name.
fn receive(input: &mut impl BufRead) -> io::Result<Option<(Request, HashMap<String, String>)>> {
    let head = input.by_ref().lines().map_while(Result::ok);
    let head = Vec::from_iter(head.take_while(|line| !line.is_empty()));
    let Some((method, rest)) = head.first().and_then(|line| line.split_once(' ')) else {
        return Ok(None);
    };
    let target = rest.split(' ').next().unwrap();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let headers = head[1..].iter().filter_map(|line| line.split_once(": "));
    let pairs = headers.chain(query.split('&').filter_map(|pair| pair.split_once('=')));
    let fields: HashMap<_, _> =
        (pairs.map(|(name, value)| (name.to_lowercase(), value.replace("%2F", "/")))).collect();
    let length = fields
        .get("content-length")
        .map_or(0, |it| it.parse().unwrap());
    let mut payload = Vec::new();
    if input.take(length).read_to_end(&mut payload)? as u64 != length {
        return Ok(None);
    }
    if fields.contains_key("x-amz-decoded-content-length") {
        payload = unchunked(&payload)?;
    }
    let mut name = path.trim_start_matches("/bucket/repo/").to_owned();
    let verb = match (method, fields.get("prefix")) {
        ("GET", Some(prefix)) => {
            name = prefix["repo/".len()..].trim_end_matches('/').into();
            "list"
        }
        ("GET", _) => "read",
        ("HEAD", _) => "size",
        ("PUT", _) if fields.contains_key("if-none-match") => "create",
        ("PUT", _) => "replace",
        // The batch form, with one key.
        ("POST", _) => {
            let text = String::from_utf8_lossy(&payload);
            name = text
                .split("<Key>repo/")
                .nth(1)
                .unwrap()
                .split('<')
                .next()
                .unwrap()
                .into();
            "delete"
        }
        _ => "delete",
    };
    let verb = verb.into();
    Ok(Some((
        Request {
            verb,
            name,
            payload,
        },
        fields,
    )))
}

/// restic signs an upload in pieces, each after a line that begins with its length.
fn unchunked(mut body: &[u8]) -> io::Result<Vec<u8>> {
    let mut payload = Vec::new();
    loop {
        let mut line = String::new();
        body.read_line(&mut line)?;
        let length = line.split([';', '\r']).next().unwrap_or_default();
        match u64::from_str_radix(length, 16).map_err(io::Error::other)? {
            0 => return Ok(payload),
            length => (&mut body).take(length).read_to_end(&mut payload)?,
        };
        body.read_line(&mut line)?;
    }
}

fn serve(request: &Request, fields: &HashMap<String, String>, server: &Server) -> Answer {
    let mischief = &server.mischief;
    match &*request.verb {
        "list" => list(fields, server),
        "read" | "size" => File::open(mischief.repository.join(&request.name))
            .and_then(|file| read(&file, fields.get("range"), request.verb == "read"))
            .unwrap_or_else(|_| Answer::error(404, "NoSuchKey")),
        _ if !mischief.apply(request) => Answer::error(412, "PreconditionFailed"),
        "delete" if request.payload.is_empty() => Answer::new(204, "", ""),
        "delete" => {
            let deleted = format!("<Deleted><Key>repo/{}</Key></Deleted>", request.name);
            Answer::new(200, "", format!("<DeleteResult>{deleted}</DeleteResult>"))
        }
        _ => Answer::new(200, "etag: \"1\"\r\n", ""),
    }
}

fn read(file: &File, range: Option<&String>, has_body: bool) -> io::Result<Answer> {
    let found = file.metadata()?;
    let (size, time) = (
        found.len(),
        modified(&found).strftime("%a, %d %b %Y %T GMT"),
    );
    let headers = format!("etag: {}\r\nlast-modified: {time}\r\n", tag(&found));
    let (mut answer, mut part) = (Answer::new(200, &headers, ""), 0..size);
    if let Some((first, last)) = range.and_then(|range| range["bytes=".len()..].split_once('-')) {
        let first = first.parse().unwrap();
        if first >= size {
            return Ok(Answer::error(416, "InvalidRange"));
        }
        let last = last.parse().unwrap_or(u64::MAX).min(size - 1);
        (answer.status, part) = (206, first..last + 1);
        answer.headers += &format!("content-range: bytes {first}-{last}/{size}\r\n");
    }
    answer.body = vec![0; (part.end - part.start) as usize];
    if has_body {
        file.read_exact_at(&mut answer.body, part.start)?;
    }
    Ok(answer)
}

/// Differs whenever the file has been replaced.
fn tag(file: &Metadata) -> String {
    format!("\"{:x}-{:x}\"", file.ino(), modified(file).as_nanosecond())
}

fn modified(file: &Metadata) -> Timestamp {
    Timestamp::new(file.mtime(), file.mtime_nsec() as i32).unwrap_or_default()
}

fn list(fields: &HashMap<String, String>, server: &Server) -> Answer {
    let (mischief, page_names) = (&server.mischief, server.page_names);
    let prefix = &fields["prefix"]["repo/".len()..];
    let after = (fields.get("continuation-token").map(String::as_str))
        .or_else(|| fields.get("start-after")?.strip_prefix("repo/"));
    let folder = prefix.rsplit_once('/').map_or("", |parts| parts.0);
    let mut names = files_below(&mischief.repository, folder);
    names.retain(|name| name.starts_with(prefix) && Some(name.as_str()) > after);
    let mut text = format!("<ListBucketResult><Prefix>repo/{prefix}</Prefix>");
    for name in names.iter().take(page_names) {
        if let Ok(found) = fs::metadata(mischief.repository.join(name)) {
            let (size, tag, time) = (found.len(), tag(&found), modified(&found));
            text += &format!(
                "<Contents><Key>repo/{name}</Key><Size>{size}</Size><ETag>{tag}</ETag><LastModified>{time:.3}</LastModified></Contents>"
            );
        }
    }
    let has_more = names.len() > page_names;
    text += &format!("<IsTruncated>{has_more}</IsTruncated>");
    if has_more {
        let last = &names[page_names - 1];
        text += &format!("<NextContinuationToken>{last}</NextContinuationToken>");
    }
    Answer::new(200, "", text + "</ListBucketResult>")
}

impl Answer {
    fn new(status: u16, headers: &str, body: impl Into<Vec<u8>>) -> Self {
        let (headers, body) = (headers.into(), body.into());
        Self {
            status,
            headers,
            body,
        }
    }

    fn error(status: u16, code: &str) -> Self {
        Self::new(status, "", format!("<Error><Code>{code}</Code></Error>"))
    }

    fn head(&self) -> String {
        let (status, headers, length) = (self.status, &self.headers, self.body.len());
        format!("HTTP/1.1 {status} X\r\n{headers}content-length: {length}\r\n\r\n")
    }
}

impl Traffic {
    fn count(&mut self, request: &Request) {
        self.requests += 1;
        self.bytes_uploaded += request.payload.len() as u64;
        *self.kinds.entry(request.kind()).or_default() += 1;
    }
}

/// The files in `root/folder` and below it, by their names from `root`, in order.
pub fn files_below(root: &Path, folder: &str) -> Vec<String> {
    let mut names = Vec::new();
    let entries = fs::read_dir(root.join(folder)).into_iter().flatten();
    for entry in entries.flatten() {
        let name = Path::new(folder).join(entry.file_name());
        let name = name.display().to_string();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            names.extend(files_below(root, &name));
        } else {
            names.push(name);
        }
    }
    names.sort();
    names
}
