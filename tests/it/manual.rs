//! Tests of the help, the manual pages, shell completion, and the examples in spec/.

use std::path::Path;
use std::process::Command;

use crate::common::{noise, open_bytes, pack_bytes, read, run, shell, write_files};
use crate::damage::{blocks_of, contents};
use crate::trees::COMPRESSORS;

fn printed(args: &[&str]) -> String {
    String::from_utf8(run(Path::new("."), args, 0).stdout).unwrap()
}

fn commands() -> Vec<String> {
    let help = printed(&["--help"]);
    let listed =
        help.lines().skip_while(|&line| line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<String> = names.filter(|&name| !matches!(name, "" | "help")).map(str::to_owned).collect();
    assert!(names.iter().any(|name| name == "pack"), "{help}");
    names
}

#[test]
fn every_command_has_an_example_in_its_help() {
    for name in commands() {
        let help = printed(&[&name, "--help"]);
        let examples = help.split_once("\nExample").map_or("", |parts| parts.1);
        assert!(examples.contains(&format!("vfar {name} ")), "{help}");
    }
}

#[test]
fn every_command_has_a_manual_page_with_its_examples() {
    let directory = tempfile::tempdir().unwrap();
    run(directory.path(), &["man", "-C", "man/man1"], 0);
    let page =
        |name: &str| std::fs::read_to_string(directory.path().join(format!("man/man1/{name}.1"))).unwrap();
    for name in commands() {
        let own = page(&format!("vfar-{name}"));
        assert!(own.contains(&format!(".TH vfar-{name} 1")) && own.contains(".SH EXAMPLE"), "{own}");
        assert!(page("vfar").contains(&format!("vfar\\-{name}(1)")));
    }
    assert_eq!(printed(&["man"]), page("vfar"));
    assert_eq!(printed(&["man", "cat"]), page("vfar-cat"));
    assert!(page("vfar-cat").contains("\\-\\-offset"));
    run(directory.path(), &["man", "nonsense"], 2);
}

#[test]
fn bash_completes_commands_and_options() {
    let complete = |words: &str, at: usize| {
        let script = format!(
            r#"eval "$("$0" completions bash)"; COMP_WORDS=(vfar {words}); COMP_CWORD={at}
            _vfar vfar "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[@]}}""#
        );
        Command::new("bash").args(["-c", &script, env!("CARGO_BIN_EXE_vfar")]).output().unwrap().stdout
    };
    assert_eq!(complete("pa", 1), b"pack\n");
    assert_eq!(complete("cat --of", 2), b"--offset\n");
}

#[test]
fn zsh_and_fish_completions_include_every_command() {
    let commands = commands();
    for shell in ["zsh", "fish"] {
        let script = printed(&["completions", shell]);
        assert!(
            commands.iter().all(|name| script.contains(name)) && script.contains("codeword-bits"),
            "{shell}"
        );
    }
}

/// Returns the lines of a page's code blocks in one language.
fn code<'p>(page: &'p str, language: &str) -> Vec<&'p str> {
    let blocks = page.split("```").filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    blocks.flat_map(str::lines).collect()
}

#[test]
fn the_commands_in_the_guide_give_their_documented_statuses() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let [(_, gzip), (_, zstd), ..] = COMPRESSORS;
    let records: String = (0..200).map(|id| format!("{{\"id\": {id}}}\n")).collect();
    let log = b"ERROR: timed out\n";
    let notes = noise(1, 40_000);
    let mut backup = pack_bytes(&[("notes.txt", &notes), ("whole.txt", log)], &blocks_of(4096));
    backup[20_000] ^= 1;
    write_files(at, &[("shards/part-000.jsonl.gz", &gzip(records.as_bytes())), ("app.log.1", log)]);
    write_files(at, &[("shards/part-001.jsonl.zst", &zstd(b"{}\n")), ("old/app.log.2.gz", &gzip(log))]);
    write_files(at, &[("backup.vfa", &backup), ("other-copy/notes.txt", &notes)]);
    // Fix the date, so that it cannot change between two commands.
    let date = r#"date() { command date -d 2030-01-02 "$@"; }"#;
    for line in code(include_str!("../../spec/guide.md"), "sh") {
        let status = line.split_once("# status ").map_or(0, |(_, status)| status.parse().unwrap());
        shell(at, &format!("{date}\n{line}"), status);
    }
    let made = contents(at);
    assert!(made["this-year/01/02-000000.log"] == log && made["saved/whole.txt"] == log);
    assert!(read(&open_bytes(made["mended.vfa"].clone()), "notes.txt") == notes);
}

#[test]
fn the_example_in_the_format_specification_is_a_valid_archive() {
    let mut bytes = Vec::new();
    for line in code(include_str!("../../spec/format.md"), "hex") {
        let fields: Vec<&str> = line.split("  ").collect();
        assert_eq!(usize::from_str_radix(fields[0], 16), Ok(bytes.len()), "{line}");
        bytes.extend(fields[1].split(' ').map(|byte| u8::from_str_radix(byte, 16).unwrap()));
    }
    vfar::Restore::from_stream(&bytes[..], "example").verify().unwrap();
    assert_eq!(read(&open_bytes(bytes), "a"), b"hi\n");
}
