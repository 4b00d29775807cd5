use std::{
    io,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tarpc::context::Context;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    task::JoinHandle,
    time::{sleep, timeout},
};

use super::{
    frames::{Call, Reply, frame},
    *,
};
use crate::limits;

const MOMENT: Duration = Duration::from_millis(20);
const NEVER: u32 = u32::MAX;

/// A server that answers an empty request at once, one of one byte with 1 MiB, and no other.
fn connect(budget: &Budget) -> (DuplexStream, JoinHandle<io::Result<()>>) {
    let handle = |context: Context, body: Bytes| async move {
        assert!(context.deadline <= Instant::now() + limits::REQUEST_TIME);
        match body.len() {
            length @ ..=1 => Ok(Bytes::from(vec![0; length << 20])),
            _ => std::future::pending().await,
        }
    };
    let (ours, theirs) = tokio::io::duplex(64 << 10);
    let (connection, budget) = (Connection(Box::new(theirs)), budget.clone());
    let answer_bytes = |body: &Bytes| body.len() << 20;
    let served = async move { serve(connection, &budget, answer_bytes, handle).await };
    (ours, tokio::spawn(served))
}

fn budget() -> Budget {
    Budget::new(limits::IN_FLIGHT_BYTES, 4 << 10)
}

fn request(id: u64, timeout_ms: u32, length: usize) -> Vec<u8> {
    let body = Bytes::from(vec![0; length]);
    frame(&Call::Request {
        id,
        timeout_ms,
        body,
    })
    .unwrap()
}

async fn answer(stream: &mut DuplexStream) -> Reply<Bytes> {
    let mut frame = vec![0; stream.read_u32().await.unwrap() as usize];
    stream.read_exact(&mut frame).await.unwrap();
    decode(&frame).unwrap()
}

async fn soon<T>(work: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(120), work).await.unwrap()
}

async fn wait_until_held(budget: &Budget, mebibytes: usize) {
    soon(async {
        while budget.held_bytes() >> 20 != mebibytes {
            sleep(MOMENT).await;
        }
    })
    .await;
}

#[tokio::test]
async fn bulk_waits_for_the_budget_and_small_requests_pass_it() {
    let (budget, bulk) = (budget(), Bytes::from(request(1, NEVER, 4 << 20)));
    let flood = || {
        let (mut stream, bulk) = (connect(&budget).0, bulk.clone());
        tokio::spawn(async move { while stream.write_all(&bulk).await.is_ok() {} })
    };
    flood();
    wait_until_held(&budget, 28).await;
    for _ in 0..12 {
        flood();
    }
    wait_until_held(&budget, limits::IN_FLIGHT_BYTES >> 20).await;

    let mut probe = connect(&budget).0;
    probe.write_all(&request(5, NEVER, 0)).await.unwrap();
    assert_eq!(soon(answer(&mut probe)).await.id, 5);
}

#[tokio::test]
async fn requests_that_end_unanswered_give_their_room_back() {
    let budget = budget();
    let mut stream = connect(&budget).0;
    for (id, timeout_ms, mebibytes) in [(1, NEVER, 1), (2, NEVER, 2), (3, 10, 4)] {
        let request = request(id, timeout_ms, mebibytes << 20);
        stream.write_all(&request).await.unwrap();
    }
    wait_until_held(&budget, 3).await;
    let cancel = frame(&Call::<Bytes>::Cancel { id: 1 }).unwrap();
    stream.write_all(&cancel).await.unwrap();
    wait_until_held(&budget, 2).await;
    drop(stream);
    wait_until_held(&budget, 0).await;
}

#[tokio::test]
async fn large_answers_are_paid_for_beforehand() {
    let budget = budget();
    let mut stream = connect(&budget).0;
    for id in 0..100 {
        stream.write_all(&request(id, NEVER, 1)).await.unwrap();
    }
    wait_until_held(&budget, 31).await;
    for _ in 0..100 {
        assert!(budget.held_bytes() <= limits::IN_FLIGHT_BYTES_PER_CONNECTION);
        assert_eq!(soon(answer(&mut stream)).await.body.unwrap().len(), 1 << 20);
    }
}

#[tokio::test]
async fn idle_deaf_and_trickling_connections_are_closed() {
    let mut budget = budget();
    budget.idle_time = MOMENT;
    let (_idle, served) = connect(&budget);
    soon(served).await.unwrap().unwrap();

    (budget.idle_time, budget.stall_time) = (limits::IDLE_TIME, 10 * MOMENT);
    let ((mut deaf, served_deaf), (mut slow, served_slow)) = (connect(&budget), connect(&budget));
    deaf.write_all(&request(1, NEVER, 1)).await.unwrap();
    let mut bytes = request(1, NEVER, 1 << 20).into_iter();
    soon(async {
        while slow.write_u8(bytes.next().unwrap()).await.is_ok() {
            sleep(MOMENT).await;
        }
    })
    .await;
    for served in [served_deaf, served_slow] {
        let error = soon(served).await.unwrap().unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
    }
    wait_until_held(&budget, 0).await;
}

#[tokio::test]
async fn a_frame_past_the_limit_is_refused_by_its_header() {
    let (mut stream, served) = connect(&budget());
    let mut start = request(7, NEVER, 0);
    start[..4].copy_from_slice(&u32::MAX.to_be_bytes());
    stream.write_all(&start).await.unwrap();
    let Reply { id, body } = soon(answer(&mut stream)).await;
    let reason = "the message has 4294967295 bytes; the limit is 16777216";
    assert_eq!((id, body), (7, Err(reason.into())));
    drop(stream);
    assert!(soon(served).await.unwrap().is_err());
}

#[tokio::test]
async fn plain_text_stays_on_loopback_unless_asked() {
    for address in ["0.0.0.0:0", "[::]:0"] {
        let refused = Security::Loopback.resolve(address).await;
        assert!(matches!(refused, Err(TransportError::PlainText)));
        Security::Insecure.resolve(address).await.unwrap();
    }
    for address in ["127.9.9.9:0", "[::1]:0", "[::ffff:127.0.0.1]:0"] {
        Security::Loopback.resolve(address).await.unwrap();
    }
}

#[test]
fn frames_keep_their_released_bytes() {
    let (id, body) = (1, Ok::<u8, String>(3));
    let frames = [
        frame(&Call::Request {
            id,
            timeout_ms: 2,
            body: 3_u8,
        }),
        frame(&Call::<u8>::Cancel { id }),
        frame(&Reply { id, body }),
        frame(&Reply::<u8> {
            id,
            body: Err("x".into()),
        }),
    ];
    let released = [
        "00000011 00000000 0100000000000000 02000000 03",
        "0000000c 01000000 0100000000000000",
        "0000000d 0100000000000000 00000000 03",
        "00000015 0100000000000000 01000000 0100000000000000 78",
    ];
    assert_eq!(
        frames.map(|frame| hex::encode(frame.unwrap())),
        released.map(|frame| frame.replace(' ', ""))
    );
}

#[tokio::test]
async fn a_caller_dials_a_node_of_the_first_release_again_with_its_version() {
    const REFUSAL: &str =
        "it speaks wire version 1 and the caller version 2; upgrade the older of the two";
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let node = async {
        for (version, reason) in [(limits::WIRE_VERSION as u8, REFUSAL), (1, "")] {
            let (mut stream, mut offer) = (listener.accept().await.unwrap().0, [0; 11]);
            stream.read_exact(&mut offer).await.unwrap();
            assert_eq!(offer[..], [&b"TENPRINT\0"[..], &[version, 2]].concat());
            let verdict = [&b"TENPRINT\0"[..], &[reason.len() as u8], reason.as_bytes()];
            stream.write_all(&verdict.concat()).await.unwrap();
        }
    };
    let dialer = Dialer::loopback();
    let (dialled, ()) = tokio::join!(dialer.negotiate(&address, Service::Peer), node);
    assert_eq!(dialled.unwrap().1, 1);
}
