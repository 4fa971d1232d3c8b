//! `vfar man`: generates manual pages from the definition of the command line.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::common::{Status, Stdout};
use crate::error::{Error, Escaped, Result, Within};

/// Print a manual page, or write them all to a directory
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  vfar man pack | man -l -\n  vfar man -C /usr/local/share/man/man1")]
pub struct Args {
    /// The command whose page to print [default: vfar itself]
    command: Option<String>,
    /// Write every page to this directory, which is created if necessary
    #[arg(short = 'C', long, value_name = "DIR", conflicts_with = "command")]
    directory: Option<PathBuf>,
}

pub fn run(args: Args, definition: Command) -> Result<Status> {
    let mut vfar = definition.disable_help_subcommand(true);
    vfar.build();
    if let Some(directory) = &args.directory {
        std::fs::create_dir_all(directory).within(Escaped::path(directory))?;
        for command in vfar.get_subcommands().chain([&vfar]) {
            let path = directory.join(Man::new(command.clone()).get_filename());
            std::fs::write(&path, page(command)?).within(Escaped::path(&path))?;
        }
        return Ok(Status::Done);
    }
    let named = |name: &String| {
        vfar.find_subcommand(name).ok_or_else(|| Error::invalid(format_args!("there is no command {name:?}")))
    };
    Stdout::new()?.write_all(&page(args.command.as_ref().map_or(Ok(&vfar), named)?)?)?;
    Ok(Status::Done)
}

/// Renders the manual page of one command as roff.
fn page(command: &Command) -> io::Result<Vec<u8>> {
    let bare = command.clone().after_help(None).after_long_help(None);
    let mut page = Vec::new();
    Man::new(bare).source(concat!("vfar ", env!("CARGO_PKG_VERSION"))).render(&mut page)?;
    // clap_mangen would join the examples into one paragraph. Instead, each heading of the text after the
    // help starts a section, and its line breaks are kept.
    let closing = command.get_after_long_help().or(command.get_after_help()).map(ToString::to_string);
    let mut roff = Roff::new();
    for line in closing.iter().flat_map(|text| text.lines()) {
        match line.strip_suffix(':').filter(|_| !line.starts_with(' ')) {
            Some(heading) => roff.control("SH", [heading.to_uppercase().as_str()]).control("nf", []),
            None => roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]),
        };
    }
    roff.to_writer(&mut page)?;
    Ok(page)
}
