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

use super::{health, metrics, page, sample::Sampler};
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
        .route("/metrics", get(scrape))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(Arc::new(Monitor {
            context: context.clone(),
            gate,
            certificates,
            sampler: Sampler::default(),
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
    let view = monitor.sampler.view_with_rates(&monitor.context).await;
    let (context, is_paused) = (monitor.context.clone(), uri.query() == Some("paused"));
    let _drawing = monitor.drawing.lock().await;
    let page =
        blocking(move || page::render(&view, &context.peers.identity.address, is_paused)).await;
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, Html(page)).into_response()
}

async fn scrape(State(monitor): State<Arc<Monitor>>) -> Response {
    let (context, mut cluster) = (&monitor.context, None);
    if metrics::leads_coordinator(&context.replicas) {
        let view = monitor.sampler.view(context).await;
        cluster = view.latest.filter(|_| view.trouble.is_none());
    }
    let expires = monitor.certificates.as_ref().map(Certificates::expires);
    match metrics::render(
        &context.replicas,
        &monitor.gate,
        expires,
        cluster.as_ref().map(|sample| &*sample.overview),
    ) {
        Ok(text) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

async fn readiness(State(monitor): State<Arc<Monitor>>) -> (StatusCode, String) {
    match health::unreadiness(&monitor.context.replicas) {
        None => (StatusCode::OK, "ready\n".into()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}
