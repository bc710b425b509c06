//! `run`

use std::net::SocketAddr;

use clap::Args;
use tokio::signal::unix::{SignalKind, signal};

use crate::engine::Plan;
use crate::{Error, Result, observe, runner};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow run job.toml
  onceflow run job.toml --listen 0.0.0.0:9464
  onceflow run job.toml --until-caught-up";

#[derive(Args)]
pub(super) struct Options {
    /// Exit once all that the input held at the start is committed
    #[arg(long)]
    until_caught_up: bool,
    /// Serve /metrics, /healthz, /readyz and the status page on this address or loopback port, or "off"
    /// [default: 127.0.0.1:9464, or any free port if that is taken; off with --until-caught-up]
    #[arg(long, env = "ONCEFLOW_LISTEN", value_name = "ADDR", value_parser = parse_listen)]
    listen: Option<Listen>,
}

#[derive(Clone)]
enum Listen {
    Off,
    On(SocketAddr),
}

fn parse_listen(text: &str) -> Result<Listen, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse();
    match port.map(|port| SocketAddr::new(observe::DEFAULT_ADDRESS.ip(), port)).or_else(|_| text.parse()) {
        Ok(address) => Ok(Listen::On(address)),
        Err(_) if text == "off" => Ok(Listen::Off),
        Err(_) => Err("give an address like 0.0.0.0:9464, a port, or off"),
    }
}

pub(super) fn run(mut plan: Plan, options: Options) -> Result<()> {
    let settings = &mut plan.settings;
    match options.listen {
        Some(Listen::On(address)) => settings.listen = Some(address),
        Some(Listen::Off) => settings.listen = None,
        None if settings.listen.is_some() || options.until_caught_up => {}
        None => (settings.listen, settings.listen_elsewhere) = (Some(observe::DEFAULT_ADDRESS), true),
    }
    let runtime = runner::runtime()?;
    let listen = |kind| {
        let _context = runtime.enter();
        signal(kind).map_err(|error| Error::failed(format!("cannot listen for signals: {error}")))
    };
    let (mut terminate, mut interrupt) = (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    let job = runner::start(plan, options.until_caught_up)?;
    let shared = job.shared().clone();
    runtime.spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping after this batch; Ctrl-C again stops at once, which loses nothing that Kafka has");
        shared.stop();
        interrupt.recv().await;
        std::process::exit(1);
    });
    job.await_termination()
}
