//! OpenSSH's `sftp-server` behind a relay that can fail its requests.

use std::{
    collections::HashMap,
    fs,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use crate::mischief::{Mischief, Request, Way};

pub const SERVER: &str = "/usr/lib/openssh/sftp-server";

const OPEN: u8 = 3;
const READ: u8 = 5;
const STAT_LINK: u8 = 7;
const OPEN_FOLDER: u8 = 11;
const REMOVE: u8 = 13;
const STAT: u8 = 17;
const RENAME: u8 = 18;
const STATUS: u8 = 101;
const HANDLE: u8 = 102;
const DATA: u8 = 103;
const ATTRIBUTES: u8 = 105;
const EXTENDED: u8 = 200;

const END_OF_FILE: u32 = 1;
const NO_SUCH_FILE: u32 = 2;
const DENIED: u32 = 3;
const FAILURE: u32 = 4;

pub struct SftpFaults {
    port: u16,
    has_ended: Arc<AtomicBool>,
}

impl SftpFaults {
    pub fn start(mischief: Mischief) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, has_ended) = (
            listener.local_addr().unwrap().port(),
            Arc::new(AtomicBool::new(false)),
        );
        let ended = has_ended.clone();
        thread::spawn(move || {
            while let Ok((caller, _)) = listener.accept()
                && !ended.load(SeqCst)
            {
                let mischief = mischief.clone();
                thread::spawn(move || serve(caller, &mischief));
            }
        });
        Self { port, has_ended }
    }

    /// For `--sftp-command`: joins its stdin and stdout to the relay, and ends when either side does.
    pub fn command(&self) -> String {
        let port = self.port;
        format!(
            "bash -c 'exec 2>&- 3<>/dev/tcp/127.0.0.1/{port} 4<&0; cat <&3 & exec >&3; cat <&4; kill $!'"
        )
    }
}

impl Drop for SftpFaults {
    fn drop(&mut self) {
        self.has_ended.store(true, SeqCst);
        TcpStream::connect(("127.0.0.1", self.port)).ok();
    }
}

fn serve(caller: TcpStream, mischief: &Mischief) {
    let mut command = Command::new(SERVER);
    let server = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut server = server.expect("openssh-sftp-server is installed");
    let (mut input, mut output) = (server.stdin.take().unwrap(), server.stdout.take().unwrap());
    let ask = move |packet: &[u8]| send(&mut input, packet).and_then(|()| receive(&mut output));
    relay(caller, mischief, ask).ok();
    server.wait().unwrap();
}

/// Passes one request on at a time, and its answer back.
fn relay(
    mut caller: TcpStream,
    mischief: &Mischief,
    mut ask: impl FnMut(&[u8]) -> io::Result<Vec<u8>>,
) -> io::Result<()> {
    caller.set_nodelay(true)?;
    // By handle: what befalls the next read. `None` once the file is to seem at its end.
    let mut spoilt = HashMap::<Vec<u8>, Option<Way>>::new();
    // The protocol has no word for "exists". A create fails, and then a look finds the name in use.
    let mut phantom = None::<Vec<u8>>;
    loop {
        let packet = receive(&mut caller)?;
        let status = |code: u32| [&[STATUS], &packet[1..5], &code.to_be_bytes(), &[0; 8]].concat();
        let request = understand(&packet, &mischief.repository);
        let way = request
            .as_ref()
            .and_then(|(request, _)| mischief.judge(request));
        if let (Some(way @ (Way::Cut | Way::Wrong)), Some((request, Some(draft)))) = (way, &request)
        {
            fs::write(draft, spoil(way, &request.payload))?;
        }
        let is_phantom = |name: &mut Vec<u8>| packet[0] == STAT_LINK && packet.ends_with(name);
        let finds_phantom = phantom.take_if(is_phantom).is_some();
        if let (Some(Way::Conflict), Some((request, Some(_)))) = (way, &request) {
            phantom = Some(request.name.clone().into());
        }
        let mut answer = match way {
            _ if finds_phantom => [&[ATTRIBUTES], &packet[1..5], &[0; 4]].concat(),
            Some(Way::Refused | Way::Late) => return Ok(()),
            Some(Way::ReplyLost) => return ask(&packet).map(drop),
            Some(Way::Stall) => {
                mischief.hold(caller);
                return Ok(());
            }
            Some(Way::NotFound) => status(NO_SUCH_FILE),
            Some(Way::Conflict | Way::Error | Way::Full) => status(FAILURE),
            Some(Way::Archived | Way::Denied) => status(DENIED),
            None | Some(Way::Cut | Way::Wrong | Way::Unconditional) => ask(&packet)?,
        };
        if answer[0] == HANDLE {
            spoilt.remove(strings(&answer)[0]);
            spoilt.extend(way.map(|way| (strings(&answer)[0].to_vec(), Some(way))));
        } else if (packet[0], answer[0]) == (READ, DATA) {
            let handle = strings(&packet)[0];
            if let Some(way) = spoilt.remove(handle) {
                let bytes = way.map(|way| spoil(way, strings(&answer)[0]));
                let data = |bytes: Vec<u8>| {
                    [&answer[..5], &(bytes.len() as u32).to_be_bytes(), &bytes].concat()
                };
                answer = bytes.map_or_else(|| status(END_OF_FILE), data);
                spoilt.extend((way != Some(Way::Wrong)).then(|| (handle.to_vec(), None)));
            }
        }
        send(&mut caller, &answer)?;
    }
}

/// The store's request that a packet decides, if any, and the draft that a write puts in place.
fn understand(packet: &[u8], root: &Path) -> Option<(Request, Option<String>)> {
    let (verb, path, draft) = match (packet[0], &strings(packet)[..]) {
        (OPEN, [path, ..]) => ("read", *path, None),
        (STAT, [path]) => ("size", *path, None),
        (OPEN_FOLDER, [path]) => ("list", *path, None),
        (REMOVE, [path]) => ("delete", *path, None),
        (RENAME, [draft, path]) | (EXTENDED, [b"hardlink@openssh.com", draft, path]) => {
            ("create", *path, Some(*draft))
        }
        (EXTENDED, [b"posix-rename@openssh.com", draft, path]) => ("replace", *path, Some(*draft)),
        _ => return None,
    };
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let name = text(path)
        .strip_prefix(&format!("{}/", root.display()))?
        .to_owned();
    let is_file = name.contains('/') && !root.join(&name).is_dir() || name == "config";
    let draft = draft.map(text);
    let payload = draft.iter().flat_map(fs::read).flatten().collect();
    let is_request = !name.contains('#') && (is_file || verb == "list");
    is_request.then(|| {
        (
            Request {
                verb: verb.into(),
                name,
                payload,
            },
            draft,
        )
    })
}

/// The strings that follow a packet's type and id, as far as it reads as such.
fn strings(packet: &[u8]) -> Vec<&[u8]> {
    let (mut rest, mut strings) = (&packet[5..], Vec::new());
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some((string, after)) = after.split_at_checked(u32::from_be_bytes(*length) as usize)
    {
        strings.push(string);
        rest = after;
    }
    strings
}

fn spoil(way: Way, bytes: &[u8]) -> Vec<u8> {
    let (mut bytes, middle) = (bytes.to_vec(), bytes.len() / 2);
    match way {
        Way::Cut => bytes.truncate(middle),
        _ => bytes
            .iter_mut()
            .skip(middle)
            .take(1)
            .for_each(|byte| *byte ^= 1),
    }
    bytes
}

fn receive(from: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let mut packet = vec![0; u32::from_be_bytes(length) as usize];
    from.read_exact(&mut packet).map(|()| packet)
}

fn send(to: &mut impl Write, packet: &[u8]) -> io::Result<()> {
    to.write_all(&[&(packet.len() as u32).to_be_bytes(), packet].concat())
}
