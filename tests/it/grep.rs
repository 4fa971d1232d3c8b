//! Tests of `vfar grep`, many of which compare its output with ripgrep's.

mod order;

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::common::{noise, pack_bytes, run, shell, stderr, text, vfar, write_files};

/// Creates a directory with these files under `tree`, and their archive as `a.vfa`.
fn packed(files: &[(&str, &[u8])]) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    write_files(&directory.path().join("tree"), files);
    pack(directory.path());
    directory
}

fn pack(directory: &Path) {
    run(directory, &["pack", "--force", "-o", "a.vfa", "--level", "1", "-C", "tree", "."], 0);
}

#[track_caller]
fn grep(directory: &TempDir, args: &str, status: i32) -> String {
    let args: Vec<&str> = ["grep"].into_iter().chain(args.split(' ')).collect();
    String::from_utf8_lossy(&run(directory.path(), &args, status).stdout).into_owned()
}

fn awkward_tree() -> TempDir {
    let utf16 = |unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        "\u{feff}a foo 語\r\nnothing\nFoo bar".encode_utf16().flat_map(unit).collect()
    };
    let spread =
        |len: usize| (0..6).flat_map(|seed| [text(seed, len), b" foo\n".into()]).collect::<Vec<_>>().concat();
    let directory = packed(&[
        ("binary/early", b"foo first\n\0foo\n"),
        ("binary/late", &[spread(90_000), b"\0 foo\n".into(), spread(1000)].concat()),
        ("binary/late-only", &[b"foo\n".into(), text(9, 100_000), b"\0".into()].concat()),
        ("binary/noise", &[noise(1, 5000), b" foo ".into()].concat()),
        ("crlf", b"foo\r\nbar foo foofoo\r\n\r\nfood\r\n"),
        ("empty", b""),
        ("main.c", b"int foo;\n"),
        ("sjis", b"\x93\x8c\x8b\x9e\n"),
        ("invalid", b"caf\xe9 foo \xff\xfe\nfoo\x80bar\n"),
        ("large", &spread(100_000)),
        ("no-newline", b"one\ntwo\nthree\nfour\nFOO bar\nfive\nsix\n\nfoo"),
        ("twin/1", "日本語 foo\n".as_bytes()),
        ("twin/2", "日本語 foo\n".as_bytes()),
        ("utf-16be", &utf16(u16::to_be_bytes)),
        ("utf-16le", &utf16(u16::to_le_bytes)),
        ("utf-8", "\u{feff}foo\nbar\nfoo\n".as_bytes()),
    ]);
    std::os::unix::fs::symlink("crlf", directory.path().join("tree/symlink")).unwrap();
    std::fs::hard_link(directory.path().join("tree/crlf"), directory.path().join("tree/hard")).unwrap();
    pack(directory.path());
    pack_in_reverse(directory.path());
    directory
}

/// Stores the regular files of `a.vfa` in `reversed.vfa`, in the opposite of name order.
fn pack_in_reverse(directory: &Path) {
    let archive = vfar::Archive::open(directory.join("a.vfa")).unwrap();
    let files = archive.walk().map(Result::unwrap).filter(|(_, entry)| entry.kind() == vfar::Kind::File);
    let files: Vec<_> = files.map(|(path, _)| (crate::common::read(&archive, &path), path)).collect();
    let files: Vec<_> = files.iter().rev().map(|(text, path)| (path.to_str().unwrap(), &text[..])).collect();
    std::fs::write(directory.join("reversed.vfa"), pack_bytes(&files, &Default::default())).unwrap();
}

/// JSON messages without their statistics, which hold times.
fn messages(output: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for message in serde_json::Deserializer::from_slice(output).into_iter::<serde_json::Value>() {
        let mut message = message.unwrap();
        let data = message["data"].as_object_mut().unwrap();
        data.remove("elapsed_total");
        let stats = data.remove("stats").unwrap_or_default();
        writeln!(kept, "{message} {} {}", stats["matches"], stats["matched_lines"]).unwrap();
    }
    kept
}

#[test]
fn output_is_that_of_ripgrep_on_the_unpacked_tree() {
    need!(Command::new("rg").arg("--version").output().err().map(|_| "ripgrep is not installed"));
    let directory = awkward_tree();
    #[rustfmt::skip]
    let cases = [
        "foo", "-nb foo", "-a -n foo", "-F foo.", "-i -n FOO", "-w foo", "-x foo", "^foo", "foo$", "-n 語",
        "-c foo", "-c -v foo", "-c -o foo", "-l foo", "-q foo", "-q absent!", "-nbo fo+d?", "-v -n -m3 foo",
        "-m1 foo", "-n -A2 foo", "-n -B2 -g !noise foo", "-nb -C1 -e bar -e 語", "-a -o -C1 bar", "-c ^$", r"-n \s[A-Z]\w+\s",
        "--color always -nb -A1 foo", "--color always -o foo", "--color always -c foo", "--color always -l foo",
        "--json foo", "--json -a -C1 bar", "--json -v -m2 foo", r"(?-u)\xe9", "-I -m1 foo", "-g *.x -g !late* -g utf* foo",
        "-g !utf* -g utf-8 foo", "-g utf* -g !*le foo", "-t c foo", "-T c -T rust -l foo", "-t c -g crlf foo", "--type-add x:cr* -t x foo",
        "-S foo", "-S Foo", r"-S \Wfoo", "-S -s -c FOO", "-s -i -c FOO", "-i -S -c FOO", "--column foo", "--column -o -b fo+", "--column -N -v -m1 foo",
        "--count-matches foo", "--count-matches -v foo", "-c --include-zero bar", "--files-without-match bar", "--files-without-match ^",
        "-r <$0> foo", "-o -r $2${x} (?P<x>f)(o+)", "--column --color always -r é foo", "-M 10 foo", "-M 9 --column -C1 -a bar", "-M 3 -o fo+d?",
        "-a --heading -n -C1 bar", "-a --heading -I foo", "-0 -l foo", "-0 -c foo", "-0 -n bar", "-0 --heading bar",
        "-a --crlf foo$", "-a --crlf -x -o food?", "--crlf -c ^$ -g crlf", "-E shift_jis 東京", "-E latin1 -n café", "-E none -a -c foo", "-E utf-16le -c foo",
        r"-a -U -nb (?i)four\nfoo", r"-a -U -n -C1 foo\s+bar", r"-a -U -o -n o\r?\nb\w", r"-a -U -c \nfo", r"-a -U -r X -g utf-8 bar\nf", "-U -n foo",
        r"-a -U --multiline-dotall -n two.*five -g no-*", r"-a --json -U foo\nbar", "-uuu --no-heading -H --hidden --no-ignore foo",
    ];
    for case in cases {
        let mut rg = Command::new("rg");
        rg.args(["--no-config", "-uuu", "--no-heading", "-H", "--sort", "path"]).args(case.split(' '));
        let expected = rg.current_dir(directory.path().join("tree")).stdin(Stdio::null()).output().unwrap();
        let shown = |output: &[u8]| {
            let output = if case.contains("--json") { messages(output) } else { output.to_vec() };
            output
                .split(|&byte| byte == b'\n')
                .map(|line| line.escape_ascii().to_string())
                .collect::<Vec<_>>()
        };
        for (route, archive) in [("codewords", "a.vfa"), ("decode", "a.vfa"), ("", "reversed.vfa")] {
            let mut ours = vfar(directory.path());
            let found = ours
                .env("VFAR_GREP_PATH", route)
                .arg("grep")
                .args(case.split(' '))
                .arg(archive)
                .output()
                .unwrap();
            assert_eq!(shown(&found.stdout), shown(&expected.stdout), "{case} by {route:?} in {archive}");
            assert_eq!(found.status.code(), expected.status.code(), "{case} by {route:?} in {archive}");
        }
    }
}

#[test]
fn flags_and_globs_choose_what_is_printed() {
    let directory =
        packed(&[("a.c", b"one\ntwo\nthree"), ("d/b.c", b"Two\n"), ("d/c.h", b"two\0"), ("e", b"-x\n")]);
    let binary = "d/c.h: binary file matches (found \"\\0\" byte around offset 3)\n";
    assert_eq!(grep(&directory, "two a.vfa", 0), format!("a.c:two\n{binary}"));
    assert_eq!(
        grep(&directory, "-inb -A1 two a.vfa *.c", 0),
        "a.c:2:4:two\na.c-3-8-three\n--\nd/b.c:1:0:Two\n"
    );
    assert_eq!(grep(&directory, "-il two a.vfa ./d/ -g !*.h", 0), "d/b.c\n");
    assert_eq!(grep(&directory, "-c -e -x -e e$ a.vfa", 0), "a.c:2\ne:1\n");
    assert_eq!(grep(&directory, "four a.vfa", 1), "");
    assert!(
        stderr(&run(directory.path(), &["grep", "two", "a.vfa", "*.rs"], 1))
            .contains("*.rs: nothing matches")
    );
}

#[test]
fn a_pattern_file_may_have_any_line_ending_or_a_byte_order_mark() {
    let directory = packed(&[("a", b"one\ntwo\ncaf\xe9\n")]);
    let utf16: Vec<u8> = "\u{feff}one\r\ntwo".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for list in [&b"one\ntwo\n"[..], b"\xef\xbb\xbfone\r\ntwo\r\n", b"caf\xe9\ntwo", b"one\rtwo\r", &utf16] {
        std::fs::write(directory.path().join("list"), list).unwrap();
        assert_eq!(grep(&directory, "-c -F -f list a.vfa", 0), "a:2\n");
    }
    assert_eq!(grep(&directory, "-f - a.vfa", 1), "");
    for (list, status, warning) in [
        (&b"one\n\n"[..], 0, "list: line 2 is empty"),
        (b"one \ntwo\t\n", 1, "ends in a space"),
        (b"one\ncaf\xe9\n", 0, "list: line 2 is not UTF-8"),
    ] {
        std::fs::write(directory.path().join("list"), list).unwrap();
        let output = run(directory.path(), &["grep", "-F", "-f", "list", "a.vfa"], status);
        assert!(stderr(&output).contains(warning));
    }
}

#[test]
fn bad_arguments_get_a_one_line_error_that_names_the_cause() {
    let directory = packed(&[("a", b"one\n")]);
    std::fs::write(directory.path().join("huge"), "pat+ern\n".repeat(300_000)).unwrap();
    for (args, cause) in [
        (&["(one", "a.vfa"][..], "bad pattern '(one': unclosed group"),
        (&["-e", "a)|(b", "a.vfa"], "unopened group"),
        (&["a\\nb", "a.vfa"], "cannot span lines"),
        (&["((a{1000}){1000}){1000}", "a.vfa"], "too large"),
        (&["-f", "huge", "a.vfa"], "the patterns are too large"),
        (&["-f", "absent", "a.vfa"], "absent: No such file"),
        (&["a.vfa"], "no archive"),
        (&["-t", "nonsense", "one", "a.vfa"], "unrecognized file type: nonsense"),
        (&["one", "a.vfa", "b"], "a.vfa: b: no such file"),
    ] {
        let message = stderr(&run(directory.path(), &[&["grep"], args].concat(), 2));
        assert!(message.contains(cause) && message.lines().count() == 1, "{message}");
    }
}

#[test]
fn a_damaged_block_is_named_and_the_search_goes_on() {
    let body = [b"needle 1\n".into(), text(1, 1_500_000), b"\nneedle 2\n".into()].concat();
    let directory = packed(&[("a", &body), ("b", b"needle 3\n")]);
    let archive = File::options().write(true).open(directory.path().join("a.vfa")).unwrap();
    archive.write_all_at(b"damage", archive.metadata().unwrap().len() * 2 / 3).unwrap();
    let output = run(directory.path(), &["grep", "-n", "needle", "a.vfa"], 3);
    let last = body.iter().filter(|&&byte| byte == b'\n').count();
    assert_eq!(output.stdout, format!("a:1:needle 1\na:{last}:needle 2\nb:1:needle 3\n").as_bytes());
    let message = stderr(&output);
    assert!(message.starts_with("vfar: a.vfa: a: block ") && message.lines().count() == 1, "{message}");
}

#[test]
fn a_line_of_100_megabytes_is_found_and_printed_whole() {
    let piece: Vec<u8> = text(2, 50_000).into_iter().filter(|&byte| byte != b'\n').collect();
    let half = piece.repeat(50_000_000 / piece.len() + 1);
    let line = [&half[..], b"NEEDLE", &half, b"\n"].concat();
    let directory = packed(&[("a", &[b"first\n", &line[..], b"last NEEDLE\n"].concat())]);
    let output = run(directory.path(), &["grep", "-n", "NEEDLE", "a.vfa"], 0);
    assert!(output.stdout == [b"a:2:", &line[..], b"a:3:last NEEDLE\n"].concat());
    assert_eq!(
        grep(&directory, "-bo [A-Z]+ a.vfa", 0).lines().next().unwrap(),
        format!("a:{}:NEEDLE", 6 + half.len())
    );
}

#[test]
fn a_hole_of_a_terabyte_is_skipped() {
    let directory = packed(&[("sparse", b"first\n")]);
    let file = File::options().write(true).open(directory.path().join("tree/sparse")).unwrap();
    file.write_all_at(b"needle\n", 1 << 40).unwrap();
    pack(directory.path());
    let json = grep(&directory, "--json needle a.vfa", 0);
    let place = format!(r#""line_number":{},"absolute_offset":{}"#, (1u64 << 40) - 4, 1u64 << 40);
    assert!(json.contains(&place) && json.contains(r#""binary_offset":6"#), "{json}");
    assert!(stderr(&run(directory.path(), &["grep", "-a", "needle", "a.vfa"], 2)).contains("sparse: a line"));
}

#[test]
fn a_closed_pipe_ends_the_search_quietly() {
    let directory = packed(&[("a", &text(3, 1_000_000))]);
    let mut command = vfar(directory.path());
    let mut child =
        command.args(["grep", ".", "a.vfa"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), stderr(&output)), (Some(0), String::new()));
}

#[test]
fn only_links_that_are_named_are_followed() {
    let directory = packed(&[("logs/2026.log", b"needle\n")]);
    shell(directory.path(), "cd tree; ln -s 2026.log logs/current; ln -s logs old; ln -s /etc/passwd out", 0);
    pack(directory.path());
    assert_eq!(grep(&directory, "-l needle a.vfa", 0), "logs/2026.log\n");
    assert_eq!(
        grep(&directory, "-l needle a.vfa logs/current logs ./logs/2026.log", 0),
        "logs/2026.log\nlogs/current\n"
    );
    assert_eq!(grep(&directory, "-l needle a.vfa old/ *.log", 0), "logs/2026.log\nold/2026.log\n");
    assert_eq!(grep(&directory, "-l -t c needle a.vfa out old/current", 2), "old/current\n");
}

#[test]
fn an_unreadable_archive_does_not_stop_the_search_of_the_others() {
    let directory = packed(&[("a", b"one\n"), ("b.vfa", b"one more\n")]);
    shell(directory.path(), "echo one too | vfar pack -o b.vfa --name c -", 0);
    assert_eq!(grep(&directory, "one a.vfa b.vfa", 0), "b.vfa:one more\n");
    assert_eq!(
        grep(&directory, "--archives -g !*.vfa one b.vfa absent a.vfa", 2),
        "b.vfa/c:one too\na.vfa/a:one\n"
    );
}

#[test]
fn context_hides_no_match_in_a_binary_file() {
    let directory = packed(&[("a", b"\0\nbefore\nneedle\n")]);
    assert!(grep(&directory, "-B1 needle a.vfa", 0).starts_with("a: binary file matches"));
}

#[test]
fn statistics_count_every_file_that_was_chosen() {
    let directory = packed(&[("a", b"one one\ntwo\none\n"), ("b", b"two\n"), ("c", b"")]);
    let counts = "\n3 matches\n2 matched lines\n1 files contained matches\n3 files searched\n16 bytes printed\n20 bytes searched\n";
    assert!(grep(&directory, "--stats one a.vfa", 0).starts_with(&format!("a:one one\na:one\n{counts}")));
    assert!(grep(&directory, "--stats -q one a.vfa", 0).starts_with("\n3 matches\n"));
}

#[test]
fn a_long_list_of_strings_gives_what_a_short_one_does() {
    let directory = packed(&[(
        "a",
        "id-000000123456 Été\nid-000000123456x\nété\r\nid-00000012345\nID-000000000007".as_bytes(),
    )]);
    let short = "id-000000123456\nété\nid-000000000007\n";
    let long: String = (200_000..500_000).map(|number| format!("id-{number:012}\n")).collect();
    write_files(directory.path(), &[("short", short.as_bytes()), ("long", (long + short).as_bytes())]);
    for flags in ["-F -nob", "-iw --column", "-F -x --crlf", "-F -v -C1", "-S -r [$0]", "--count-matches"] {
        assert_eq!(
            grep(&directory, &format!("{flags} -f long a.vfa"), 0),
            grep(&directory, &format!("{flags} -f short a.vfa"), 0),
            "{flags}"
        );
    }
}

#[test]
fn grep_and_look_read_a_redirected_archive_and_explain_why_a_pipe_cannot_work() {
    let directory = packed(&[("a", b"one\ntwo\n")]);
    shell(directory.path(), r#"[ "$(vfar grep tw - <a.vfa) $(vfar look - a tw <a.vfa)" = "a:two two" ]"#, 0);
    for (script, cause) in [
        ("cat a.vfa | vfar grep tw -", "needs random access"),
        ("cat a.vfa | vfar look - a tw", "needs random access"),
        ("echo tw | vfar grep -f - -", "both the patterns and the archive"),
    ] {
        let message = shell(directory.path(), script, 2);
        assert!(message.starts_with("vfar: standard input") && message.contains(cause), "{message}");
    }
}
