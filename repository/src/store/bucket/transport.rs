//! The HTTP client under `object_store`, through which each exchange is seen.
//!
//! `object_store` names and signs the requests. Its errors hide the status and
//! it cannot report progress, so both are taken from here.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use object_store::{
    ClientConfigKey, ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    },
};
use parking_lot::Mutex;
use reqwest::{Certificate, NoProxy, Proxy, redirect::Policy};

use super::{answer, listing};
use crate::{
    fault::{Fault, Kind},
    store::backend::{LONGEST_READ_BYTES, Pulse},
};

/// An upload shows progress each time that the connection has taken this much.
const PIECE_BYTES: usize = 64 << 10;

tokio::task_local! {
    /// Set around each call of `object_store`, which makes its requests in the caller's task.
    pub(super) static WATCH: Arc<Watch>;
}

/// What was seen during one attempt.
pub(super) struct Watch {
    pub pulse: Pulse,
    /// Of the last exchange. Those before it fetched credentials.
    pub fault: Mutex<Option<Fault>>,
    pub listing: Mutex<Option<Bytes>>,
}

#[derive(Debug, Default)]
pub(super) struct Connector {
    /// For a whole request, if the user has asked for one.
    pub timeout: Option<Duration>,
    /// Trusted beside the system's.
    pub authorities: Vec<Certificate>,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = self
            .client(options)
            .map_err(|source| object_store::Error::Generic {
                store: "HTTP",
                source,
            })?;
        Ok(HttpClient::new(Watched(client)))
    }
}

impl Connector {
    fn client(
        &self,
        options: &ClientOptions,
    ) -> Result<reqwest::Client, Box<dyn std::error::Error + Send + Sync>> {
        let value = |key| options.get_config_value(&key);
        let is_on = |key| value(key).is_some_and(|value| is_true(&value));
        let agent = concat!("tenprint/", env!("CARGO_PKG_VERSION"));
        let mut builder = reqwest::Client::builder()
            .user_agent(value(ClientConfigKey::UserAgent).unwrap_or(agent.into()))
            .redirect(Policy::none())
            .retry(reqwest::retry::never())
            .https_only(!is_on(ClientConfigKey::AllowHttp))
            .danger_accept_invalid_certs(is_on(ClientConfigKey::AllowInvalidCertificates));
        if !is_on(ClientConfigKey::Http2Only) {
            builder = builder.http1_only();
        }
        let mut authorities = self.authorities.clone();
        if let Some(url) = value(ClientConfigKey::ProxyUrl) {
            let excluded = value(ClientConfigKey::ProxyExcludes);
            let excluded = excluded.and_then(|list| NoProxy::from_string(&list));
            builder = builder.proxy(Proxy::all(url)?.no_proxy(excluded));
            if let Some(pem) = value(ClientConfigKey::ProxyCaCertificate) {
                authorities.push(Certificate::from_pem(pem.as_bytes())?);
            }
        }
        builder = if is_on(ClientConfigKey::NoSystemCertificates) {
            builder.tls_certs_only(authorities)
        } else {
            builder.tls_certs_merge(authorities)
        };
        if let Some(time) = value(ClientConfigKey::ConnectTimeout) {
            builder = builder.connect_timeout(humantime::parse_duration(&time)?);
        }
        if let Some(time) = self.timeout {
            builder = builder.timeout(time);
        }
        Ok(builder.build()?)
    }
}

pub(super) fn is_true(value: &str) -> bool {
    ["1", "true", "on", "yes", "y"].contains(&&*value.to_ascii_lowercase())
}

#[derive(Debug)]
struct Watched(reqwest::Client);

#[async_trait]
impl HttpService for Watched {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let failed = |text: &str| HttpError::new_boxed(HttpErrorKind::Unknown, text.into());
        let watch =
            (WATCH.try_get()).map_err(|_| failed("a request was made outside an attempt"))?;
        let outcome = self.exchange(request, &watch).await;
        *watch.fault.lock() = match &outcome {
            Ok((_, fault)) => fault.clone(),
            Err(fault) => Some(fault.clone()),
        };
        match outcome {
            Ok((answer, Some(fault))) if answer.status().is_success() => Err(failed(&fault.answer)),
            Ok((answer, _)) => Ok(answer),
            Err(fault) => Err(failed(&fault.answer)),
        }
    }
}

impl Watched {
    async fn exchange(
        &self,
        request: HttpRequest,
        watch: &Watch,
    ) -> Result<(HttpResponse, Option<Fault>), Fault> {
        let (head, body) = request.into_parts();
        let authority = head.uri.authority().map_or("the store", |it| it.as_str());
        // What stands before an `@` is a password.
        let server = authority.rsplit('@').next().unwrap_or_default();
        let broken = |error: reqwest::Error| {
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
            let cause = causes.last().map(ToString::to_string).unwrap_or_default();
            let kind = if error.is_builder() {
                Kind::Refused
            } else {
                Kind::Silent
            };
            kind.because(format!("the connection to {server} failed: {cause}"))
        };
        let mut request = self.0.request(head.method.clone(), head.uri.to_string());
        request = match body.as_bytes() {
            Some(bytes) => request.body(bytes.clone()),
            None => request.body(metered(body, watch.pulse.clone())),
        };
        let mut answer = request.headers(head.headers).send().await.map_err(broken)?;
        let expected = answer.content_length().unwrap_or(0);
        let mut body = Vec::with_capacity(expected.min(LONGEST_READ_BYTES) as usize);
        while let Some(piece) = answer.chunk().await.map_err(broken)? {
            watch.pulse.beat();
            body.extend_from_slice(&piece);
            if expected.max(body.len() as u64) > LONGEST_READ_BYTES {
                return Err(Kind::Corrupt.because("it is too long"));
            }
        }
        let fault = answer::judge(&head.method, answer.status(), answer.headers(), &body);
        let mut body = Bytes::from(body);
        let mut query = head.uri.query().unwrap_or_default().split('&');
        if fault.is_none() && query.any(|pair| ["list-type=2", "comp=list"].contains(&pair)) {
            *watch.listing.lock() = Some(std::mem::replace(&mut body, listing::EMPTY.into()));
        }
        let mut response = HttpResponse::new(body.into());
        *response.status_mut() = answer.status();
        *response.headers_mut() = std::mem::take(answer.headers_mut());
        Ok((response, fault))
    }
}

fn metered(body: object_store::client::HttpRequestBody, pulse: Pulse) -> reqwest::Body {
    let pieces = body.into_data_stream().map_ok(|part| {
        let starts = (0..part.len()).step_by(PIECE_BYTES);
        let piece = move |start: usize| part.slice(start..part.len().min(start + PIECE_BYTES));
        futures::stream::iter(starts.map(piece).map(Ok::<_, HttpError>))
    });
    reqwest::Body::wrap_stream(pieces.try_flatten().inspect(move |_| pulse.beat()))
}
