//! The first bytes of a connection, which are the same in every version.
//!
//! The caller sends the magic, the wire version that it will speak (`u16`) and a
//! service (`u8`). The node sends the magic, then a `u16` length and that much
//! text: none to accept, or its reason to refuse. Numbers are big-endian.
//!
//! Under TLS all this follows TLS's own handshake. When only one end uses TLS, the
//! node sends its refusal in plain text.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{TransportError, socket::Stream};
use crate::{limits::WIRE_VERSION, printable};

const MAGIC: &[u8; 8] = b"TENPRINT";

/// What a connection is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Service {
    /// The [`Index`](crate::Index) service.
    Index = 1,
    /// What nodes say among themselves.
    Peer = 2,
}

pub(super) async fn offer(
    stream: &mut impl Stream,
    service: Service,
) -> Result<(), TransportError> {
    offer_version(stream, service, WIRE_VERSION).await
}

async fn offer_version(
    stream: &mut impl Stream,
    service: Service,
    version: u16,
) -> Result<(), TransportError> {
    send(stream, version, &[service as u8]).await?;
    let mut reason = vec![0; receive(stream).await?.into()];
    if reason.is_empty() {
        return Ok(());
    }
    stream.read_exact(&mut reason).await?;
    Err(TransportError::Refused(
        printable(&String::from_utf8_lossy(&reason)).into_owned(),
    ))
}

pub(super) async fn answer(
    stream: &mut impl Stream,
    admit: impl FnOnce(Service) -> Result<(), String>,
) -> Result<Service, TransportError> {
    let version = receive(stream).await?;
    let verdict = match (version, stream.read_u8().await?) {
        (WIRE_VERSION, 1) => Ok(Service::Index),
        (WIRE_VERSION, 2) => Ok(Service::Peer),
        (WIRE_VERSION, other) => Err(format!("it has no service {other}")),
        _ => Err(format!(
            "it speaks wire version {WIRE_VERSION} and the caller version {version}; upgrade the older of the two"
        )),
    };
    let verdict = verdict.and_then(|service| admit(service).map(|()| service));
    match verdict {
        Ok(service) => Ok(send(stream, 0, &[]).await.map(|()| service)?),
        Err(reason) => Err(refuse(stream, reason).await),
    }
}

pub(super) async fn refuse(stream: &mut impl Stream, reason: String) -> TransportError {
    let length = u16::try_from(reason.len()).unwrap_or(u16::MAX);
    let _ = send(stream, length, &reason.as_bytes()[..length.into()]).await;
    TransportError::Refused(reason)
}

async fn send(stream: &mut impl Stream, number: u16, rest: &[u8]) -> std::io::Result<()> {
    stream
        .write_all(&[MAGIC, &number.to_be_bytes()[..], rest].concat())
        .await?;
    stream.flush().await
}

async fn receive(stream: &mut impl Stream) -> Result<u16, TransportError> {
    let mut magic = [0; 8];
    stream.read_exact(&mut magic).await?;
    if magic != *MAGIC {
        return Err(TransportError::Foreign);
    }
    Ok(stream.read_u16().await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_newer_caller_is_told_both_versions() {
        let (mut caller, mut node) = tokio::io::duplex(1024);
        let (offered, answered) = tokio::join!(
            offer_version(&mut caller, Service::Index, 9),
            answer(&mut node, |_| Ok(()))
        );
        assert!(answered.is_err());
        let message = offered.unwrap_err().to_string();
        assert!(
            message.contains("version 1 and the caller version 9"),
            "{message}"
        );
    }
}
