//! The HTTP server. It has a thread and a runtime of its own, so a scrape delays no commit.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use tokio::sync::oneshot;
use tokio::time::MissedTickBehavior;

use super::listener::Limited;
use super::{Observer, metrics, page};
use crate::settings::Settings;
use crate::{Error, Result};

/// Where `run` listens unless it is told otherwise.
pub(crate) const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9464);
/// How long answers that are under way get when the job has ended, such as that to `POST /stop`.
const LAST_ANSWERS: Duration = Duration::from_millis(200);

type Watched = State<Arc<Observer>>;

pub(super) fn bind(settings: &Settings) -> Result<Option<TcpListener>> {
    let Some(address) = settings.listen else { return Ok(None) };
    let bound = match TcpListener::bind(address) {
        Err(error) if error.kind() == ErrorKind::AddrInUse && settings.listen_elsewhere => {
            TcpListener::bind((address.ip(), 0))
        }
        bound => bound,
    };
    let refused =
        |error| Error::failed(format!("cannot listen on {address}: {error}; give another address to --listen"));
    bound.and_then(|socket| socket.set_nonblocking(true).map(|()| Some(socket))).map_err(refused)
}

/// Serves until it is dropped.
pub(crate) struct Server(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Server {
    pub(super) fn start(socket: TcpListener, observer: Arc<Observer>) -> Result<Self> {
        let failed = |error| Error::failed(format!("cannot start the status server: {error}"));
        tracing::info!("the status page is at http://{}/", socket.local_addr().map_err(failed)?);
        let (stop, stopped) = oneshot::channel();
        // The runtime is made and dropped on the thread, because the caller may be inside another.
        let work = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(error) = runtime.and_then(|runtime| runtime.block_on(serve(socket, observer, stopped))) {
                tracing::error!("the status server has failed: {error}");
            }
        };
        let thread = std::thread::Builder::new().name("status-server".into()).spawn(work).map_err(failed)?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // The next job in this process may want the port.
            let _ = thread.join();
        }
    }
}

async fn serve(
    socket: TcpListener,
    observer: Arc<Observer>,
    mut stopped: oneshot::Receiver<()>,
) -> std::io::Result<()> {
    let routes = Router::new()
        .route("/", get(status_page))
        .route("/status.json", get(async |State(observer): Watched| Json(page::snapshot(&observer))))
        .route("/metrics", get(scrape))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/stop", post(stop))
        .layer(axum::middleware::map_response(with_common_headers))
        .with_state(observer.clone());
    let (close, closed) = oneshot::channel::<()>();
    let server = axum::serve(Limited::new(tokio::net::TcpListener::from_std(socket)?), routes);
    let server = tokio::spawn(server.with_graceful_shutdown(async { drop(closed.await) }).into_future());

    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = seconds.tick() => observer.sample(),
            _ = &mut stopped => break,
        }
    }
    drop(close);
    let _ = tokio::time::timeout(LAST_ANSWERS, server).await;
    Ok(())
}

async fn with_common_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

async fn status_page(State(observer): Watched) -> Response {
    let nonce = uuid::Uuid::new_v4().simple().to_string();
    let policy = format!(
        "default-src 'none'; connect-src 'self'; img-src data:; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'"
    );
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page::render(&observer, &nonce))).into_response()
}

async fn scrape(State(observer): Watched) -> Response {
    match metrics::render(&observer) {
        Ok(text) => ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")).into_response(),
    }
}

async fn health(State(observer): Watched) -> Response {
    let condition = observer.condition();
    verdict(condition.is_healthy(), condition.status.into())
}

async fn readiness(State(observer): Watched) -> Response {
    let condition = observer.condition();
    let problem = condition.problem.as_ref().map(|problem| format!(": {problem}")).unwrap_or_default();
    verdict(condition.is_ready(), format!("{}{problem}", condition.status))
}

fn verdict(good: bool, why: String) -> Response {
    (if good { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, why + "\n").into_response()
}

async fn stop(State(observer): Watched, headers: HeaderMap) -> Response {
    let Some(token) = &observer.plan.settings.stop_token else {
        return (StatusCode::NOT_FOUND, "stopping by HTTP is off, because the job has no stop token\n").into_response();
    };
    let credentials = headers.get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    let given = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer ")).map(|(_, given)| given);
    if !given.is_some_and(|given| is_same(given, token.expose().as_bytes())) {
        let advice = "send the job's stop token in the header \"Authorization: Bearer TOKEN\"\n";
        return (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], advice).into_response();
    }
    observer.shared.stop_because("POST /stop asked for it");
    (StatusCode::ACCEPTED, "stopping\n").into_response()
}

/// Takes as long wherever the two differ, so that timing does not give a token away.
fn is_same(one: &[u8], other: &[u8]) -> bool {
    let difference = one.iter().zip(other).fold(0, |bits, (a, b)| std::hint::black_box(bits | (a ^ b)));
    one.len() == other.len() && difference == 0
}
