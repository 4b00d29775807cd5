//! Faults that a test puts into requests to a folder, as a server in front of a bucket could.
//!
//! Like failpoints, they exist only in builds with debug assertions. If `TENPRINT_STORE_FAULTS`
//! names a Unix socket, each request is sent there as a line `VERB NAME` and then its payload,
//! and waits for the answer: `serve`, `cut`, `garble`, `fail ERRNO` or `serve-and-fail ERRNO`.

use std::{
    io::{self, Read, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    path::PathBuf,
    sync::LazyLock,
};

use bytes::Bytes;
use object_store::PutPayload;

static SOCKET: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("TENPRINT_STORE_FAULTS").map(PathBuf::from));

/// What is to befall the bytes of a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Injected {
    Nothing,
    Cut,
    Garble,
}

impl Injected {
    pub(super) fn around<T>(
        verb: &str,
        name: &str,
        payload: &PutPayload,
        serve: impl FnOnce(Self) -> io::Result<T>,
    ) -> io::Result<T> {
        let Some(socket) = cfg!(debug_assertions).then(|| SOCKET.as_ref()).flatten() else {
            return serve(Self::Nothing);
        };
        let (mut test, mut answer) = (UnixStream::connect(socket)?, String::new());
        writeln!(test, "{verb} {name}")?;
        payload.iter().try_for_each(|part| test.write_all(part))?;
        test.shutdown(Shutdown::Write)?;
        test.read_to_string(&mut answer)?;
        let (order, number) = answer.split_once(' ').unwrap_or((&answer, ""));
        let failure = || io::Error::from_raw_os_error(number.parse().unwrap_or(0));
        match order {
            "serve" => serve(Self::Nothing),
            "cut" => serve(Self::Cut),
            "garble" => serve(Self::Garble),
            "serve-and-fail" => serve(Self::Nothing).and(Err(failure())),
            _ => Err(failure()),
        }
    }

    pub(super) fn distort(self, bytes: &mut Vec<u8>) {
        let middle = bytes.len() / 2;
        match self {
            Self::Cut => bytes.truncate(middle),
            Self::Garble if !bytes.is_empty() => bytes[middle] ^= 1,
            _ => {}
        }
    }

    pub(super) fn distorted(self, payload: PutPayload) -> PutPayload {
        if self == Self::Nothing {
            return payload;
        }
        let mut bytes = Bytes::from(payload).to_vec();
        self.distort(&mut bytes);
        bytes.into()
    }
}
