//! The test's side of the faults that a development build lets into its requests to a folder.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    path::PathBuf,
    thread,
};

use libc::{EACCES, EEXIST, EIO, ENOENT, ENOSPC, ENOTCONN, ETIMEDOUT};

use crate::mischief::{Mischief, Request, Way};

pub struct FolderFaults {
    pub socket: PathBuf,
}

impl FolderFaults {
    pub fn start(socket: PathBuf, mischief: Mischief) -> Self {
        let listener = UnixListener::bind(&socket).unwrap();
        thread::spawn(move || {
            while let Ok((caller, _)) = listener.accept()
                && !matches!(answer(caller, &mischief), Ok(false))
            {}
        });
        Self { socket }
    }
}

impl Drop for FolderFaults {
    fn drop(&mut self) {
        if let Ok(mut listener) = UnixStream::connect(&self.socket) {
            listener.write_all(b"stop now\n").ok();
        }
    }
}

/// Returns whether to go on listening.
fn answer(mut caller: UnixStream, mischief: &Mischief) -> io::Result<bool> {
    let (mut input, mut line, mut payload) = (BufReader::new(&caller), String::new(), Vec::new());
    input.read_line(&mut line)?;
    input.read_to_end(&mut payload)?;
    let (verb, name) = match line.trim_end().split_once(' ') {
        Some(("stop", _)) => return Ok(false),
        Some((verb, name)) => (verb.into(), name.into()),
        None => return Ok(true),
    };
    let fail = |number: i32| format!("fail {number}");
    let order = match mischief.judge(&Request {
        verb,
        name,
        payload,
    }) {
        None | Some(Way::Unconditional) => "serve".into(),
        Some(Way::Refused) => fail(ENOTCONN),
        Some(Way::ReplyLost) => format!("serve-and-fail {ETIMEDOUT}"),
        Some(Way::Late) => fail(ETIMEDOUT),
        Some(Way::NotFound) => fail(ENOENT),
        Some(Way::Conflict) => fail(EEXIST),
        Some(Way::Error) => fail(EIO),
        Some(Way::Archived | Way::Denied) => fail(EACCES),
        Some(Way::Full) => fail(ENOSPC),
        Some(Way::Cut) => "cut".into(),
        Some(Way::Wrong) => "garble".into(),
        Some(Way::Stall) => {
            mischief.hold(caller);
            return Ok(true);
        }
    };
    caller.write_all(order.as_bytes()).map(|()| true)
}
