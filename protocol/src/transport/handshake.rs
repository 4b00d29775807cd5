//! The first bytes of a connection, which are the same in every version.
//!
//! The caller sends the magic, the wire version that it will speak (`u16`) and a
//! service (`u8`). The node sends the magic, then a `u16` length and that much
//! text: none to accept, or its reason to refuse. Numbers are big-endian.
//!
//! A node accepts its own version and every earlier one. It refuses a later one with
//! a reason that names its own, and the caller then dials again and offers that.
//!
//! Under TLS all this follows TLS's own handshake. When only one end uses TLS, the
//! node sends its refusal in plain text.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{TransportError, socket::Stream};
use crate::{
    limits::{FIRST_VERSION, WIRE_VERSION},
    text::printable,
};

const MAGIC: &[u8; 8] = b"TENPRINT";
/// How every release begins its refusal of a version. Its own version follows.
const SPEAKS: &str = "it speaks wire version ";

/// What a connection is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Service {
    /// The [`Index`](crate::service::Index) service.
    Index = 1,
    /// What nodes say among themselves.
    Peer = 2,
}

pub(super) async fn offer(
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

/// The earlier version to offer next, if that is why the node refused `offered`.
pub(super) fn counter_offer(refusal: &TransportError, offered: u16) -> Option<u16> {
    let TransportError::Refused(reason) = refusal else {
        return None;
    };
    let version = reason.strip_prefix(SPEAKS)?.split(' ').next()?.parse().ok();
    version.filter(|version| (FIRST_VERSION..offered).contains(version))
}

/// Gives the service and the version that the caller was admitted to.
pub(super) async fn answer(
    stream: &mut impl Stream,
    admit: impl FnOnce(Service, u16) -> Result<(), String>,
) -> Result<(Service, u16), TransportError> {
    let version = receive(stream).await?;
    let verdict = match (version, stream.read_u8().await?) {
        (FIRST_VERSION..=WIRE_VERSION, 1) => Ok(Service::Index),
        (FIRST_VERSION..=WIRE_VERSION, 2) => Ok(Service::Peer),
        (FIRST_VERSION..=WIRE_VERSION, other) => Err(format!("it has no service {other}")),
        _ => Err(format!(
            "{SPEAKS}{WIRE_VERSION} and the caller version {version}; upgrade the older of the two"
        )),
    };
    let verdict = verdict.and_then(|service| admit(service, version).map(|()| service));
    match verdict {
        Ok(service) => Ok(send(stream, 0, &[]).await.map(|()| (service, version))?),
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
            offer(&mut caller, Service::Index, 9),
            answer(&mut node, |_, _| Ok(()))
        );
        assert!(answered.is_err());
        let refusal = offered.unwrap_err();
        assert_eq!(counter_offer(&refusal, 9), Some(WIRE_VERSION));
        assert_eq!(counter_offer(&refusal, WIRE_VERSION), None);
        let message = refusal.to_string();
        assert!(
            message.contains(&format!("version {WIRE_VERSION} and the caller version 9")),
            "{message}"
        );
    }
}
