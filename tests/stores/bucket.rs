//! A small S3 server on loopback, which keeps one repository in a folder and fails as it is told.

use std::{
    collections::HashMap,
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use crate::{
    mischief::{Mischief, Request, Way},
    site::files_below,
};

pub const LOCATION: &str = "s3://bucket/repo";

/// So few that most listings of containers take several pages.
const PAGE_NAMES: usize = 6;

const ERROR_PAGE: &str = "<html><head><title>Oops</title></head><body>Try later</body></html>";
const FILE_HEADERS: &str = "etag: \"1\"\r\nlast-modified: Thu, 01 Jan 2026 00:00:00 GMT\r\n";

pub struct Bucket {
    pub address: String,
    /// The `authorization` header of the last request.
    pub authorization: Arc<Mutex<String>>,
    is_closed: Arc<AtomicBool>,
}

struct Answer {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

impl Bucket {
    pub fn start(mischief: Mischief) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let bucket = Self {
            address: listener.local_addr().unwrap().to_string(),
            authorization: Arc::default(),
            is_closed: Arc::default(),
        };
        let (is_closed, authorization) = (bucket.is_closed.clone(), bucket.authorization.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if is_closed.load(SeqCst) {
                    return;
                }
                let (mischief, authorization) = (mischief.clone(), authorization.clone());
                thread::spawn(move || converse(client, &mischief, &authorization));
            }
        });
        bucket
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        self.is_closed.store(true, SeqCst);
        TcpStream::connect(&self.address).ok();
    }
}

fn converse(
    client: TcpStream,
    mischief: &Mischief,
    authorization: &Mutex<String>,
) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut input = BufReader::new(client.try_clone()?);
    while let Some((mut request, fields)) = receive(&mut input)? {
        *authorization.lock().unwrap() = fields.get("authorization").cloned().unwrap_or_default();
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
                serve(&request, &fields, mischief)
            }
        };
        let middle = answer.body.len() / 2;
        match way {
            Some(Way::Cut) => answer.body.truncate(middle),
            Some(Way::Wrong) if request.verb == "read" && middle > 0 => answer.body[middle] ^= 1,
            _ => {}
        }
        let bytes = answer.into_bytes(request.verb != "size");
        if way == Some(Way::ReplyLost) {
            return (&client).write_all(&bytes[..bytes.len() / 2]);
        }
        (&client).write_all(&bytes)?;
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

fn serve(request: &Request, fields: &HashMap<String, String>, mischief: &Mischief) -> Answer {
    match &*request.verb {
        "list" => list(request, fields.get("continuation-token"), mischief),
        "read" | "size" => match fs::read(mischief.repository.join(&request.name)) {
            Ok(bytes) => read(bytes, fields.get("range")),
            Err(_) => Answer::error(404, "NoSuchKey"),
        },
        _ if !mischief.apply(request) => Answer::error(412, "PreconditionFailed"),
        "delete" if request.payload.is_empty() => Answer::new(204, "", ""),
        "delete" => {
            let deleted = format!("<Deleted><Key>repo/{}</Key></Deleted>", request.name);
            Answer::new(200, "", format!("<DeleteResult>{deleted}</DeleteResult>"))
        }
        _ => Answer::new(200, FILE_HEADERS, ""),
    }
}

fn read(bytes: Vec<u8>, range: Option<&String>) -> Answer {
    let Some((first, last)) = range.and_then(|range| range["bytes=".len()..].split_once('-'))
    else {
        return Answer::new(200, FILE_HEADERS, bytes);
    };
    let (first, size) = (first.parse::<usize>().unwrap(), bytes.len());
    if first >= size {
        return Answer::error(416, "InvalidRange");
    }
    let last = last.parse::<usize>().unwrap().min(size - 1);
    let headers = format!("{FILE_HEADERS}content-range: bytes {first}-{last}/{size}\r\n");
    Answer::new(206, &headers, &bytes[first..=last])
}

fn list(request: &Request, after: Option<&String>, mischief: &Mischief) -> Answer {
    let mut names = files_below(&mischief.repository, &request.name);
    names.retain(|name| Some(name) > after);
    let mut text = format!("<ListBucketResult><Prefix>repo/{}/</Prefix>", request.name);
    for name in names.iter().take(PAGE_NAMES) {
        if let Ok(found) = fs::metadata(mischief.repository.join(name)) {
            text += &format!(
                "<Contents><Key>repo/{name}</Key><Size>{}</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>",
                found.len()
            );
        }
    }
    let has_more = names.len() > PAGE_NAMES;
    text += &format!("<IsTruncated>{has_more}</IsTruncated>");
    if has_more {
        let last = &names[PAGE_NAMES - 1];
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

    fn into_bytes(self, has_body: bool) -> Vec<u8> {
        let Self {
            status,
            headers,
            body,
        } = self;
        let head = format!(
            "HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n",
            body.len()
        );
        [head.as_bytes(), if has_body { &body } else { &[] }].concat()
    }
}
