//! `run`

use std::net::SocketAddr;

use clap::Args;
use tokio::signal::unix::{SignalKind, signal};

use crate::engine::Plan;
use crate::{Error, Result, runner};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow run job.toml --listen 127.0.0.1:9464
  onceflow run job.toml --until-caught-up";

#[derive(Args, Default)]
pub(super) struct Options {
    /// Exit once all that the input held at the start is committed
    #[arg(long)]
    until_caught_up: bool,
    /// Serve /metrics, /healthz, /readyz and the status page on this address
    #[arg(long, env = "ONCEFLOW_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
}

pub(super) fn run(mut plan: Plan, options: Options) -> Result<()> {
    plan.settings.listen = options.listen.or(plan.settings.listen);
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
        tracing::info!("stopping after this batch; Ctrl-C again stops at once, which loses nothing either");
        shared.stop();
        interrupt.recv().await;
        std::process::exit(1);
    });
    job.await_termination()
}
