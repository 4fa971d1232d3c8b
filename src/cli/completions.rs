//! `vfar completions`: generates a shell completion script.

use std::io::Write;

use super::common::{Status, Stdout};
use crate::error::Result;

/// Print a script that completes commands and options in a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar completions bash > ~/.local/share/bash-completion/completions/vfar")]
pub struct Args {
    /// The shell to generate the script for
    shell: clap_complete::Shell,
}

pub fn run(args: Args, mut definition: clap::Command) -> Result<Status> {
    // The generator panics when it cannot write, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut definition, "vfar", &mut script);
    Stdout::new()?.write_all(&script)?;
    Ok(Status::Done)
}
