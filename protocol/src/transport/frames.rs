//! Requests and responses as length-prefixed bincode frames.

use std::{io, time::Instant};

use bincode::Options;
use bytes::Bytes;
use futures::{Sink, SinkExt, Stream, StreamExt, future};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tarpc::{ClientMessage, Request, Response, ServerError};
use tokio_util::codec::LengthDelimitedCodec;

use super::Connection;
use crate::limits;

#[derive(Serialize, Deserialize)]
pub(super) enum Call<T> {
    Request { id: u64, timeout_ms: u32, body: T },
    Cancel { id: u64 },
}

#[derive(Serialize, Deserialize)]
pub(super) struct Reply<T> {
    pub id: u64,
    pub body: Result<T, String>,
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

/// Encodes a whole frame: its length as a big-endian `u32`, then the message.
pub(super) fn frame<T: Serialize>(message: &T) -> io::Result<Vec<u8>> {
    let length = options().serialized_size(message).map_err(invalid)? as usize;
    if length > limits::FRAME_BYTES {
        return Err(io::Error::other(too_long(length)));
    }
    let mut frame = Vec::with_capacity(size_of::<u32>() + length);
    frame.extend((length as u32).to_be_bytes());
    (options().serialize_into(&mut frame, message)).map_err(invalid)?;
    Ok(frame)
}

pub(super) fn too_long(length: usize) -> String {
    let most = limits::FRAME_BYTES;
    format!("the message has {length} bytes; the limit is {most}")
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
    LengthDelimitedCodec::builder()
        .max_frame_length(limits::FRAME_BYTES)
        .new_framed(connection.0)
        .with(move |message| future::ready(write(message).map(Bytes::from)))
        .map(move |frame| read(&frame?))
}
