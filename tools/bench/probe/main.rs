//! The benchmark's helper program, for operations that are too short to time from outside a process.
//!
//! Each subcommand checks what it read against the original files, outside the timed section, and prints one
//! JSON object. It is normally run by `python3 tools/bench`.

mod frames;
mod library;
mod mount;
mod stream;
mod timing;
mod tree;

use std::path::Path;
use std::process::ExitCode;

use serde_json::Value;
use tree::Tree;
use vfar::Archive;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const USAGE: &str = "usage:
  probe same ARCHIVE TREE                    compare every file
  probe reads ARCHIVE TREE                   random 4 KiB reads in the library
  probe in-order ARCHIVE TREE                decode everything on one thread
  probe stats ARCHIVE TREE                   look up random paths
  probe lines ARCHIVE PATH NUMBERS           read the lines that the file NUMBERS lists
  probe preads MOUNT TREE SEED               random 4 KiB reads through a mount
  probe sample TREE OUT                      write text to train a zstd dictionary on
  probe make-frames TREE CODEC KIB DICT OUT  compress a sample; CODEC is zstd or xz, and DICT may be -
  probe frames TREE CODEC KIB DICT FRAMES    decode that sample
  probe stream TEXT BYTES                    print a log that quotes TEXT
  probe varied TREE BYTES                    print the tree's text repeatedly, permuting its letters
  probe tar TEXT COUNT                       print a tar of small files that quote TEXT";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(Value::Null) => {}
        Ok(figures) => println!("{figures}"),
        Err(error) => {
            eprintln!("probe: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn run(arguments: &[&str]) -> Result<Value> {
    match *arguments {
        ["same", archive, tree] => library::same(&Archive::open(archive)?, &Tree::list(tree)?),
        ["reads", archive, tree] => library::reads(&Archive::open(archive)?, &Tree::list(tree)?),
        ["in-order", archive, tree] => library::in_order(&Archive::open(archive)?, &Tree::list(tree)?),
        ["stats", archive, tree] => library::stats(&Archive::open(archive)?, &Tree::list(tree)?),
        ["lines", archive, path, numbers] => library::lines(&Archive::open(archive)?, path, numbers),
        ["preads", mount, tree, seed] => mount::preads(Path::new(mount), &Tree::list(tree)?, seed.parse()?),
        ["sample", tree, out] => frames::training_sample(&Tree::list(tree)?, out),
        ["make-frames", tree, codec, kib, dictionary, out] => {
            frames::Peer::new(codec, kib, dictionary)?.make(&Tree::list(tree)?, out)
        }
        ["frames", tree, codec, kib, dictionary, frames] => {
            frames::Peer::new(codec, kib, dictionary)?.time(&Tree::list(tree)?, frames)
        }
        ["stream", text, bytes] => stream::print(text, bytes.parse()?),
        ["varied", tree, bytes] => stream::varied(&Tree::list(tree)?, bytes.parse()?),
        ["tar", text, count] => stream::tar(text, count.parse()?),
        _ => Err(USAGE.into()),
    }
}
