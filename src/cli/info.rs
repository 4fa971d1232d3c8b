//! `vfar info`: prints an archive's statistics, as text or as JSON.

use std::io::Write;
use std::path::PathBuf;

use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::common::{Status, Stdout, hex, open_archive};
use crate::error::{Result, Within};
use crate::read::open_block::OpenBlock;
use crate::{Archive, Info};

/// Show an archive's sizes, counts and compression methods
#[derive(clap::Args)]
#[command(after_help = "Example:\n  vfar info --json corpus.vfa")]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also read and describe every block
    #[arg(long)]
    blocks: bool,
    /// The archive: a file, a URL, or - if standard input is redirected from a file
    archive: PathBuf,
}

/// The column names of `--blocks`, which are also its JSON keys.
const COLUMNS: [&str; 12] = [
    "block",
    "offset",
    "stored_bytes",
    "text_offset",
    "text_bytes",
    "copied_bytes",
    "coding",
    "dictionary",
    "imports",
    "local_rules",
    "codewords",
    "codeword_bits",
];

pub fn run(args: Args) -> Result<Status> {
    let archive = open_archive(&args.archive)?;
    let info = archive.info()?;
    let mut out = Stdout::buffered()?;
    let mut open = OpenBlock::default();
    let blocks = (0..info.blocks).map(|number| describe(&archive, &mut open, number));
    if args.json {
        let mut object = json!({
            "format_version": info.format_version, "identity": info.identity.map(|digest| hex(&digest)), "input_bytes": info.input_bytes, "archive_bytes": info.archive_bytes,
            "files": info.files, "entries": info.entries, "blocks": info.blocks, "dictionaries": info.dictionaries,
            "index_bytes": info.index_bytes, "layers": info.layers, "layer_rules": info.layer_rules,
            "shared_rules": info.shared_rules, "local_rules": info.local_rules, "bytes_by_coding": info.bytes_by_coding,
        });
        if args.blocks {
            let named = |values: [_; 12]| Value::from_iter(COLUMNS.into_iter().zip(values));
            object["block_list"] = blocks.map(|values| values.map(named)).collect::<Result<_>>()?;
        }
        writeln!(out, "{object:#}")?;
    } else {
        write_summary(&mut out, &info)?;
        if args.blocks {
            writeln!(out)?;
            write_row(&mut out, COLUMNS.map(Into::into))?;
            for values in blocks {
                write_row(&mut out, values?)?;
            }
        }
    }
    out.flush()?;
    Ok(Status::Done)
}

fn write_row(out: &mut impl Write, values: [Value; 12]) -> Result<()> {
    let cells = COLUMNS.into_iter().zip(values).map(|(name, value)| {
        let text = match value {
            Value::Null => "-".to_owned(),
            Value::String(text) => text,
            number => number.to_string(),
        };
        format!("{text:>0$}", name.len().max(9))
    });
    Ok(writeln!(out, "{}", cells.collect::<Vec<_>>().join(" "))?)
}

fn write_summary(out: &mut impl Write, info: &Info) -> Result<()> {
    let bytes = |bytes: u64| match info.input_bytes {
        0 => format!("{bytes} bytes"),
        input => {
            format!(
                "{bytes} bytes ({}, {:.1}% of the input)",
                HumanBytes(bytes),
                bytes as f64 * 100.0 / input as f64
            )
        }
    };
    writeln!(out, "format version  {}", info.format_version)?;
    if let Some(digest) = &info.identity {
        writeln!(out, "identity        {}", hex(digest))?;
    }
    writeln!(out, "entries         {}", info.entries)?;
    writeln!(out, "regular files   {}", info.files)?;
    writeln!(out, "input           {} bytes ({})", info.input_bytes, HumanBytes(info.input_bytes))?;
    for (name, &len) in info.bytes_by_coding.iter().filter(|&(_, &len)| len > 0) {
        writeln!(out, "  {:<14}{}", format!("as {} ", coding_label(name)), bytes(len))?;
    }
    writeln!(out, "archive         {}", bytes(info.archive_bytes))?;
    if let Some(len) = info.index_bytes {
        writeln!(out, "  search index  {}", bytes(len))?;
    }
    writeln!(out, "blocks          {}", info.blocks)?;
    writeln!(out, "dictionaries    {}", info.dictionaries)?;
    writeln!(out, "shared rules    {}", info.shared_rules)?;
    writeln!(out, "layers          {}", info.layers)?;
    writeln!(out, "layer rules     {}", info.layer_rules)?;
    Ok(writeln!(out, "local rules     {}", info.local_rules)?)
}

/// The name of a coding for people to read, given its key in the JSON output.
fn coding_label(key: &str) -> &str {
    match key {
        "repair" => "Re-Pair",
        "stored" => "raw bytes",
        "hole" => "holes",
        other => other,
    }
}

/// Returns the values of [`COLUMNS`] for one block.
fn describe(archive: &Archive, open: &mut OpenBlock, number: u64) -> Result<[Value; 12]> {
    let located = archive.locate_block(number)?;
    open.load(archive, &located).within(archive.name())?;
    let row = located.row;
    let counts = open.block.counts();
    Ok([
        number.into(),
        row.place.offset.into(),
        row.place.len.into(),
        row.head.start.into(),
        row.head.len.into(),
        open.block.outline.back_references.iter().map(|reference| reference.len).sum::<usize>().into(),
        archive.coding_name(&row.head).into(),
        row.head.dictionary.into(),
        counts.map(|counts| counts.imports).into(),
        row.local_rules.into(),
        counts.map(|counts| counts.codewords).into(),
        counts.map(|counts| (counts.packing.bits_per_codeword() * 100.0).round() / 100.0).into(),
    ])
}
