//! Entry points for `tenprint-fuzz`: any bytes, as all that the other end of a connection sends.

use std::{
    io::Cursor,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;
use futures::StreamExt;

use super::{
    budget::Budget,
    frames::{self, Call, Reply},
    handshake::{self, Service},
    serve::serve,
    socket::{Connection, Stream},
};
use crate::limits;

/// The other end has said `input` and hung up. It listens to nothing.
fn said(input: &[u8]) -> impl Stream + use<> {
    tokio::io::join(Cursor::new(input.to_vec()), tokio::io::sink())
}

/// The whole frames at the start of `bytes`, by a plain reading of the format.
fn whole_frames(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let (frame, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        bytes = rest;
        Some(frame)
    })
}

/// A node must handle exactly the requests before the first bad frame, and then hold nothing for them.
pub async fn check_node(input: &[u8]) -> bool {
    const GREETING_BYTES: usize = 11;
    let mut stream = said(input);
    let Ok((_, version)) = handshake::answer(&mut stream, |_, _| Ok(())).await else {
        return false;
    };
    assert!((limits::FIRST_VERSION..=limits::WIRE_VERSION).contains(&version));
    let (budget, handled) = (Budget::new(0, 4 << 10), AtomicUsize::new(0));
    let echo = |_, body: Bytes| {
        handled.fetch_add(1, Relaxed);
        async { Ok(body) }
    };
    let served = serve(Connection(Box::new(stream)), &budget, Bytes::len, echo).await;
    let calls = whole_frames(&input[GREETING_BYTES..]);
    let calls = calls.map_while(|frame| frames::decode::<Call<Bytes>>(frame).ok());
    let requests = calls.filter(|call| matches!(call, Call::Request { .. }));
    assert_eq!(handled.into_inner(), requests.count());
    // Tasks that were ended give their room back when they are next scheduled.
    for _ in 0..=limits::REQUESTS_PER_CONNECTION {
        if budget.request_bytes() > 0 {
            tokio::task::yield_now().await;
        }
    }
    assert_eq!((budget.request_bytes(), budget.held_bytes()), (0, 0));
    served.is_ok()
}

/// A caller must hear exactly the replies before the first bad frame, and never be led to offer the same version again.
pub async fn check_caller(input: &[u8]) -> bool {
    const GREETING_BYTES: usize = 10;
    let (mut stream, version) = (said(input), limits::WIRE_VERSION);
    if let Err(refusal) = handshake::offer(&mut stream, Service::Index, version).await {
        let counter_offer = handshake::counter_offer(&refusal, version);
        assert!(counter_offer < Some(version));
        return counter_offer.is_some();
    }
    let replies = frames::client_end::<Bytes, Bytes>(Connection(Box::new(stream)));
    let mut replies = std::pin::pin!(replies);
    let sent = whole_frames(&input[GREETING_BYTES..]);
    for sent in sent.map_while(|frame| frames::decode::<Reply<Bytes>>(frame).ok()) {
        let heard = replies.next().await.and_then(Result::ok);
        let heard = heard.map(|it| (it.request_id, it.message.map_err(|error| error.detail)));
        assert_eq!(heard, Some((sent.id, sent.body)));
    }
    let last = replies.next().await;
    assert!(!matches!(last, Some(Ok(_))));
    last.is_none()
}
