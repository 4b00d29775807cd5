//! The HTTP server. Anyone who can reach it may ask, so everything is bounded.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, Uri, header},
    response::{Html, IntoResponse, Response},
    routing::get,
};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tenprint_protocol::certificates::Certificates;
use tokio::{net::TcpListener, time::timeout};

use super::{
    health,
    hosts::{self, Deadline, Roster},
    metrics, page,
    sample::Sampler,
};
use crate::{
    control::ControlContext,
    error::blocking,
    serving::{ACCEPT_PAUSE, Gate, Lobby},
    tasks::Spawner,
};

const CONNECTIONS: usize = 128;
const CONNECTION_TIME: Duration = Duration::from_secs(30);
const REQUEST_BYTES: usize = 32 << 10;
/// The page has no script and loads nothing, and browsers are told to hold it to that.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

struct Monitor {
    context: Arc<ControlContext>,
    gate: Arc<Gate>,
    certificates: Option<Certificates>,
    sampler: Sampler,
    roster: Roster,
    /// Held while a page is drawn, which for a large cluster takes a core some time.
    drawing: tokio::sync::Mutex<()>,
}

/// Answers one request on each connection. Never returns.
pub(crate) async fn serve(
    context: Arc<ControlContext>,
    gate: Arc<Gate>,
    listener: TcpListener,
    certificates: Option<Certificates>,
) {
    let router = Router::new()
        .route("/", get(status_page))
        .route("/hosts", get(hosts_page))
        .route("/metrics", get(scrape))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(Arc::new(Monitor {
            context: context.clone(),
            gate,
            certificates,
            sampler: Sampler::default(),
            roster: Roster::default(),
            drawing: Default::default(),
        }));
    let (mut lobby, mut server) = (Lobby::new(CONNECTIONS), http1::Builder::new());
    server.keep_alive(false).max_buf_size(REQUEST_BYTES);
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let service = TowerToHyperService::new(router.clone());
        let connection = server.serve_connection(TokioIo::new(stream), service);
        context.spawn(|_| lobby.enter().keep_for(timeout(CONNECTION_TIME, connection)));
    }
}

async fn status_page(State(monitor): State<Arc<Monitor>>, uri: Uri) -> Response {
    let context = &monitor.context;
    let (view, hosts) = tokio::join!(
        monitor.sampler.view_with_rates(context),
        monitor.roster.hosts(context)
    );
    draw(&monitor, uri, move |deadline| {
        page::status(&view, hosts::summary(&hosts, deadline))
    })
    .await
}

async fn hosts_page(State(monitor): State<Arc<Monitor>>, uri: Uri) -> Response {
    let hosts = monitor.roster.hosts(&monitor.context).await;
    draw(&monitor, uri, move |deadline| hosts::page(&hosts, deadline)).await
}

/// `content` gives a page's title and body.
async fn draw(
    monitor: &Monitor,
    uri: Uri,
    content: impl FnOnce(&Deadline<'_>) -> (String, super::html::Html) + Send + 'static,
) -> Response {
    let context = monitor.context.clone();
    let _drawing = monitor.drawing.lock().await;
    let page = blocking(move || {
        let deadline = Deadline::new(context.clock.wall_ms(), uri.query())?;
        // A refresh would empty the form on the page of hosts.
        let is_paused = (uri.path() == "/").then(|| uri.query() == Some("paused"));
        Some(page::render(
            content(&deadline),
            &context.peers.identity.address,
            is_paused,
        ))
    });
    let Some(page) = page.await else {
        return (
            StatusCode::BAD_REQUEST,
            "max-age is a duration, such as 30h or 7d\n",
        )
            .into_response();
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, Html(page)).into_response()
}

async fn scrape(State(monitor): State<Arc<Monitor>>) -> Response {
    let (context, mut cluster, mut of_hosts) = (&monitor.context, None, String::new());
    if metrics::leads_coordinator(&context.replicas) {
        let (view, hosts) =
            tokio::join!(monitor.sampler.view(context), monitor.roster.hosts(context));
        of_hosts = hosts.as_deref().map(hosts::metrics).unwrap_or_default();
        cluster = view.latest.filter(|_| view.trouble.is_none());
    }
    let expires = monitor.certificates.as_ref().map(Certificates::expires);
    match metrics::render(
        &context.replicas,
        &monitor.gate,
        expires,
        cluster.as_ref().map(|sample| &*sample.overview),
    ) {
        Ok(text) => (
            [(header::CONTENT_TYPE, metrics::CONTENT_TYPE)],
            text + &of_hosts,
        )
            .into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

async fn readiness(State(monitor): State<Arc<Monitor>>) -> (StatusCode, String) {
    match health::unreadiness(&monitor.context.replicas) {
        None => (StatusCode::OK, "ready\n".into()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}
