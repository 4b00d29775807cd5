//! Requests and responses as length-prefixed bincode frames.

use std::{
    io,
    time::{Duration, Instant},
};

use bincode::Options;
use bytes::Bytes;
use futures::{Sink, SinkExt, Stream, StreamExt, future};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tarpc::{
    ClientMessage, Request, RequestName, Response, ServerError,
    server::{BaseChannel, Channel, InFlightRequest},
};
use tokio::task::JoinSet;
use tokio_util::codec::LengthDelimitedCodec;

use super::Connection;
use crate::limits;

#[derive(Serialize, Deserialize)]
enum Call<T> {
    Request { id: u64, timeout_ms: u32, body: T },
    Cancel { id: u64 },
}

#[derive(Serialize, Deserialize)]
struct Reply<T> {
    id: u64,
    body: Result<T, String>,
}

/// Encodes as on the wire: bincode with little-endian integers of fixed width.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> io::Result<Vec<u8>> {
    options().serialize(value).map_err(invalid)
}

/// The reverse of [`encode`]. Left-over bytes are an error.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    options().deserialize(bytes).map_err(invalid)
}

fn options() -> impl Options {
    bincode::options().with_fixint_encoding()
}

fn invalid(error: bincode::Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

/// A connection as a stream and a sink of messages.
fn messages<In, Out>(
    connection: Connection,
    read: fn(&[u8]) -> io::Result<In>,
    write: fn(Out) -> io::Result<Vec<u8>>,
) -> impl Stream<Item = io::Result<In>> + Sink<Out, Error = io::Error> {
    LengthDelimitedCodec::builder()
        .max_frame_length(limits::FRAME_BYTES)
        .new_framed(connection.0)
        .with(move |message| future::ready(write(message).map(Bytes::from)))
        .map(move |frame| read(&frame?))
}

pub(super) fn client_end<Req: Serialize, Resp: DeserializeOwned>(
    connection: Connection,
) -> impl Stream<Item = io::Result<Response<Resp>>> + Sink<ClientMessage<Req>, Error = io::Error> {
    let read = |frame: &[u8]| {
        let Reply { id, body } = decode(frame)?;
        let message = body.map_err(|detail| ServerError::new(io::ErrorKind::Other, detail));
        Ok(Response {
            request_id: id,
            message,
        })
    };
    let write = |message| match message {
        ClientMessage::Request(Request {
            context,
            id,
            message,
        }) => {
            let left = context.deadline.saturating_duration_since(Instant::now());
            let timeout_ms = left.as_millis().try_into().unwrap_or(u32::MAX);
            encode(&Call::Request {
                id,
                timeout_ms,
                body: message,
            })
        }
        ClientMessage::Cancel { request_id, .. } => encode(&Call::<Req>::Cancel { id: request_id }),
        _ => Err(io::ErrorKind::Unsupported.into()),
    };
    messages(connection, read, write)
}

fn read_call<Req: DeserializeOwned>(frame: &[u8]) -> io::Result<ClientMessage<Req>> {
    Ok(match decode(frame)? {
        Call::Request {
            id,
            timeout_ms,
            body,
        } => {
            let time = Duration::from_millis(timeout_ms.into()).min(limits::REQUEST_TIME);
            let context = super::link::context(time);
            ClientMessage::Request(Request {
                context,
                id,
                message: body,
            })
        }
        Call::Cancel { id } => ClientMessage::Cancel {
            trace_context: Default::default(),
            request_id: id,
        },
    })
}

/// Serves a connection until it closes or breaks the protocol.
///
/// `handle` makes the work for one request, normally by `execute` on it. Requests
/// past [`limits::REQUESTS_PER_CONNECTION`] are turned away at once.
pub async fn serve<Req, Resp, F>(
    connection: Connection,
    handle: impl Fn(InFlightRequest<Req, Resp>) -> F,
) -> io::Result<()>
where
    Req: DeserializeOwned + RequestName,
    Resp: Serialize,
    F: Future<Output = ()> + Send + 'static,
{
    let write = |response: Response<Resp>| {
        encode(&Reply {
            id: response.request_id,
            body: response.message.map_err(|error| error.detail),
        })
    };
    let transport = messages(connection, read_call::<Req>, write);
    let channel = BaseChannel::with_defaults(transport)
        .max_concurrent_requests(limits::REQUESTS_PER_CONNECTION);
    let mut requests = std::pin::pin!(channel.requests());
    let mut running = JoinSet::new();
    while let Some(request) = requests.next().await {
        let request = request.map_err(|error| io::Error::other(super::link::causes(&error)))?;
        while running.try_join_next().is_some() {}
        running.spawn(handle(request));
    }
    Ok(())
}
