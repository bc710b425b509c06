//! `completions`

use std::path::Path;

use clap::{Args, Command};
use clap_complete::Shell;

use crate::Result;

pub(super) const EXAMPLES: &str = "Examples:
  onceflow completions bash > ~/.local/share/bash-completion/completions/onceflow
  onceflow completions zsh > ~/.zfunc/_onceflow
  onceflow completions fish > ~/.config/fish/completions/onceflow.fish";

#[derive(Args)]
pub(super) struct Options {
    /// The shell
    shell: Shell,
}

/// The script completes the program by the name that it was started with.
pub(super) fn completions(mut command: Command, options: &Options) -> Result<()> {
    let program = std::env::args_os().next().unwrap_or_default();
    let name = Path::new(&program).file_name().map_or("onceflow".into(), |name| name.to_string_lossy().into_owned());
    let mut script = Vec::new();
    command = command.name(name.clone());
    clap_complete::generate(options.shell, &mut command, name, &mut script);
    super::print(String::from_utf8_lossy(&script).trim_end())
}
