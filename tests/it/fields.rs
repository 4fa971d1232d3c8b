//! Tests of `grep --field`: no record may be missed, and a search that may have missed one must say so.

use std::ops::ControlFlow;
use std::path::Path;

use vfar::{Archive, ErrorKind, Found, GrepOptions};

use crate::common::{pack_bytes, run, stderr, text, vfar, write_files};

fn packed(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    write_files(&directory.path().join("tree"), files);
    run(
        directory.path(),
        &["pack", "-l", "2", "--index", "--block-size", "16k", "-o", "a.vfa", "-C", "tree", "."],
        0,
    );
    directory
}

#[track_caller]
fn grep(directory: &Path, args: &[&str], status: i32) -> String {
    String::from_utf8(run(directory, &[&["grep", "-I"], args, &["a.vfa"]].concat(), status).stdout).unwrap()
}

/// A JSON string in which each character that `escapes` chooses is written with `\u`.
fn json_string(text: &str, mut escapes: impl FnMut(char) -> bool, upper: bool) -> String {
    let unit = |unit: &mut u16| if upper { format!("\\u{unit:04X}") } else { format!("\\u{unit:04x}") };
    let json_string = |letter: char| match letter {
        _ if escapes(letter) => letter.encode_utf16(&mut [0; 2]).iter_mut().map(unit).collect(),
        '"' | '\\' | '/' => format!("\\{letter}"),
        '\n' => "\\n".to_owned(),
        _ => letter.to_string(),
    };
    format!("\"{}\"", text.chars().map(json_string).collect::<String>())
}

#[test]
fn a_field_is_found_however_it_is_escaped_by_every_route() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut values = Vec::new();
    let mut lines = Vec::new();
    for style in 0..5 {
        for line in String::from_utf8(text(style, 200_000)).unwrap().lines() {
            let odd = |letter: char| {
                "é語😀\"/\\<\nЖ".chars().nth((letter as usize).wrapping_sub(97)).unwrap_or(letter)
            };
            let value: String = line.chars().map(odd).collect();
            let escapes = |letter: char| match style {
                0 => false,
                1 => !letter.is_ascii(),
                2 => letter == '<' || letter > '\u{ffff}',
                3 => !letter.is_ascii() && rng.bool(),
                _ => rng.u8(..30) == 0,
            };
            let written = json_string(&value, escapes, lines.len() % 2 == 0);
            assert_eq!(serde_json::from_str::<String>(&written).unwrap(), value);
            lines.push(format!("{{\"other\": \"{line}\", \"text\": {written}}}\n"));
            values.push(value);
        }
    }
    let directory = packed(&[("a.jsonl", lines.concat().as_bytes())]);
    for round in 0..45 {
        let value = std::iter::repeat_with(|| &values[rng.usize(..values.len())])
            .find(|value| value.len() > 40)
            .unwrap();
        let literal: String = value.chars().skip(rng.usize(..4)).take([3, 9, 60][round / 3 % 3]).collect();
        let holding = lines.iter().zip(&values).filter(|(_, value)| value.contains(&literal));
        let (pattern, case) =
            if round % 2 == 0 { (literal.clone(), "-s") } else { (literal.to_uppercase(), "-i") };
        let mut command = vfar(directory.path());
        command.env("VFAR_GREP_PATH", ["", "codewords", "decode"][round % 3]);
        let output =
            command.args(["grep", "-IF", case, "--field", "text", "-e", &pattern, "a.vfa"]).output().unwrap();
        assert!(
            output.stdout == holding.map(|(line, _)| &line[..]).collect::<String>().as_bytes(),
            "{round}: {pattern}"
        );
        assert_eq!(stderr(&output), "");
    }
}

#[test]
fn paths_lead_into_objects_and_arrays_and_other_values_match_as_written() {
    let lines = [
        r#"{"text": "caf\u00e9\nau lait", "meta": {"lang": "fr", "n": 1.50}}"#,
        r#"{"te\u0078t": "tea", "note": "café", "a.b": null}"#,
        r#"{"turns": [{"text": "hi"}, {"text": "lone \ud800"}], "meta": ["fr"]}"#,
        r#""text""#,
    ];
    let directory = packed(&[("a.jsonl", format!("\u{feff}{}\r\n", lines.join("\r\n")).as_bytes())]);
    for (args, numbers) in [
        ("--field text café", "1"),
        ("--field text --field note café", "12"),
        (r"--field text é\nau", "1"),
        ("--field text ^au", ""),
        ("--field text -x tea", "2"),
        ("--field text -x café", ""),
        ("--field meta.lang -x fr", "1"),
        ("--field meta.n -x 1.50", "1"),
        ("--field a.b null", "2"),
        ("--field meta \"fr\"", "13"),
        ("--field turns.text hi", "3"),
        ("--field turns.1.text hi", ""),
        ("--field turns.1.text \u{fffd}", "3"),
        ("--field text -v café", "234"),
    ] {
        let args: Vec<&str> = ["-n"].into_iter().chain(args.split(' ')).collect();
        let found = grep(directory.path(), &args, numbers.is_empty().into());
        assert_eq!(found.lines().map(|line| &line[..1]).collect::<String>(), numbers, "{args:?}");
    }
    assert_eq!(grep(directory.path(), &["-ob", "--field", "text", "fé|au"], 0), "12:f\\u00e9\n21:au\n");
}

#[test]
fn lines_that_are_not_json_are_counted_and_escapes_bring_a_hint() {
    let directory = packed(&[
        ("a.jsonl", b"{\"text\": \"caf\\u00e9\"}\n{\"text\": \"cut\n\nplain\n{} {\n"),
        ("b", b"\xff\n"),
    ]);
    let output = run(directory.path(), &["grep", "-c", "-C1", "--field", "text", "caf", "a.vfa"], 0);
    assert_eq!(
        stderr(&output),
        "vfar: a.vfa: a.jsonl: line 2: this is the first of 4 lines that are not JSON, and so cannot match\n"
    );
    let hint = stderr(&run(directory.path(), &["grep", "café", "a.vfa"], 1));
    assert!(
        hint.starts_with("vfar: a.vfa: a.jsonl: ") && hint.contains("--field") && hint.lines().count() == 1,
        "{hint}"
    );
    for args in [["tea", "a.vfa", "a.jsonl"], ["café", "a.vfa", "b"]] {
        assert_eq!(stderr(&run(directory.path(), &[&["grep"][..], &args].concat(), 1)), "");
    }
}

#[test]
fn no_oddity_in_a_record_hides_a_match() {
    let deep = |inner: &str| format!("{}{inner}{}", "[".repeat(100_000), "]".repeat(100_000));
    let records: Vec<Vec<u8>> = [
        &br#"{"a": NaN, "b": Infinity, "c": -Infinity, "text": "a caf\u00e9 question"}"#[..],
        br#"{"a": [nan, 1e999999, -123456789012345678901234567890], "text": "a caf\u00e9 question"}"#,
        b"{\"a\": \"\xff\xc3\", \"k\xe9y\": 1, \"text\": \"a caf\\u00e9 question\"}",
        b"{\"a\": \"raw\ttab and \0\", \"text\": \"a caf\\u00e9 question\"}",
        b"{\"text\": \"\xff a caf\\u00e9 question \xe9\"}",
        br#"{"a": "\ud800 \q \\", "text": "\udc00a caf\u00e9 question\ud800"}"#,
        br#"{"text": "a caf\u00e9 question", "text": "other"}"#,
        br#"{"text": "other", "\u0074ext": "\u0061 caf\u00E9 qu\u0065stion"}"#,
        br#"{"text": ["tea", 1, null, ["a caf\u00e9 question"]]}"#,
        br#"{"text": [{"content": "a caf\u00e9 question"}]}"#,
        b"\xef\xbb\xbf{\"text\": \"a caf\\u00e9 question\"}\r",
        br#"{"text": "other"}{"text": "a caf\u00e9 question",},"#,
        format!(r#"{{"a": {}, "text": "a caf\u00e9 question"}}"#, deep("")).as_bytes(),
        format!(r#"{{"text": {}}}"#, deep(r#""a caf\u00e9 question""#)).as_bytes(),
        deep(r#"{"text": "a caf\u00e9 question"}"#).as_bytes(),
    ]
    .map(|record| [record, b"\n"].concat())
    .into();
    // Clean records in between give the search index something to rule out.
    let clean = |seed| {
        let prose = String::from_utf8(text(seed, 150_000)).unwrap();
        prose.lines().map(|line| format!("{{\"text\": \"{line}\"}}\n")).collect::<String>().into_bytes()
    };
    let clean: Vec<Vec<u8>> = (0..records.len() as u64).map(clean).collect();
    let all: Vec<u8> =
        clean.iter().zip(&records).flat_map(|(clean, record)| [&clean[..], record].concat()).collect();
    let directory = packed(&[("a.jsonl", &all)]);
    let count = format!("{}\n", records.len()).into_bytes();
    for route in ["", "codewords", "decode"] {
        for (flag, expected) in [
            ("-s", records.concat()),
            ("-v", clean.concat()),
            ("-c", count.clone()),
            ("--count-matches", count.clone()),
            ("-l", b"a.jsonl\n".into()),
        ] {
            let mut command = vfar(directory.path());
            command.env("VFAR_GREP_PATH", route).args(["grep", "-I", flag, "--field", "text"]);
            let output = command.args(["a café question", "a.vfa"]).output().unwrap();
            assert!(output.stdout == expected, "{flag} by {route:?}");
            assert_eq!(stderr(&output), "");
        }
    }
}

#[test]
fn list_items_match_by_themselves_and_invalid_bytes_match_in_both_readings() {
    let lines = b"{\"a\": [\"tea\", [\"caf\\u00e9\", 12]]}\n{\"a\": \"x\\u00e9\xff\xfey z\"}\n{\"m\": {\"u\": \"\\u00e9\"}}\n";
    let directory = packed(&[("a.jsonl", lines)]);
    for pattern in ["tea", "café", "12", "xé.*z", r"xé(?-u:\xff\xfe)y z"] {
        assert_eq!(grep(directory.path(), &["-cx", "--field", "a", pattern], 0), "1\n", "{pattern}");
    }
    assert_eq!(grep(directory.path(), &["-o", "--field", "a", r"tea|caf\w"], 0), "tea\ncaf\\u00e9\n");
    let output = run(directory.path(), &["grep", "-Io", "--field", "a", "é.+y", "a.vfa"], 0);
    assert_eq!(output.stdout, b"\\u00e9\xff\xfey\n");
    assert_eq!(grep(directory.path(), &["-o", "--field", "m", "--field", ".m.u", "é"], 0), "\\u00e9\n");
}

#[test]
fn jq_paths_select_what_jq_selects_and_dotted_paths_keep_their_meaning() {
    let record = r#"{"a": {"b": "p"}, "a.b": "q", "a b": "r", "l": [{"k": "s"}, {"k": "t", "2nd": "u"}, "v"],
        "m": [["w", "x"], ["y"]], ".a": "z", "l[0]": "o", "é\"]": "n"}"#;
    let directory = packed(&[("a.jsonl", record.replace('\n', "").as_bytes())]);
    for (path, expected) in [
        (".a.b", "p"),
        (".a | .b?", "p"),
        (r#".["a"]["b"]"#, "p"),
        (r#"."a"."b""#, "p"),
        (r#".a.[ "b" ]"#, "p"),
        (".a[]", "p"),
        (r#"."a.b""#, "q"),
        (r#"."a b""#, "r"),
        (r#".["\u00e9\"]"]"#, "n"),
        (".l[0].k", "s"),
        (".l.1.k", "t"),
        (".l[].k", "st"),
        ("l[].k", "st"),
        (".l.k", "st"),
        (".l[-1]", "v"),
        (".l[1:][].k", "t"),
        (".l[:-2]", "s"),
        (".m[0][1]", "x"),
        (".m[][0]", "wy"),
        (".", "pqrstuvwxyzon"),
        ("a.b", "pq"),
        ("a b", "r"),
        ("l.2nd", "u"),
        ("m.1.0", "y"),
        (".a", "pz"),
        ("l[0]", "so"),
    ] {
        let found = grep(directory.path(), &["-ox", "--field", path, "[n-z]"], 0);
        assert_eq!(found.replace('\n', ""), expected, "{path}");
    }
}

#[test]
fn a_field_gets_a_warning_only_if_no_record_in_any_archive_has_it() {
    let prose = String::from_utf8(text(7, 900_000)).unwrap();
    let mut records: String =
        prose.lines().map(|line| format!("{{\"id\": 1, \"text\": \"{line}\"}}\n")).collect();
    records += "{\"r\\u0061re\": []}\n";
    let directory = packed(&[("a.jsonl", format!("\n{records}").as_bytes())]);
    let other = pack_bytes(&[("b.jsonl", b"{\"extra\": 1}\n")], &Default::default());
    std::fs::write(directory.path().join("b.vfa"), other).unwrap();
    let warnings = |args: &str| {
        let mut command = vfar(directory.path());
        command.args(["grep", "-e", "a sentence that the search index rules out everywhere"]);
        stderr(&command.args(args.split(' ')).output().unwrap())
    };
    for flag in ["-s", "-v", "-c", "-l", "-vl", "-vq", "-m1"] {
        assert_eq!(warnings(&format!("{flag} --field text --field .rare a.vfa")), "", "{flag}");
        assert_eq!(
            warnings(&format!("{flag} --field text --field txt a.vfa")),
            "vfar: a.vfa: a.jsonl: line 2: no record has the field 'txt'; the first record has 'id', 'text'\n",
            "{flag}"
        );
        assert_eq!(
            warnings(&format!("{flag} --field text --field extra --archives a.vfa b.vfa")),
            "",
            "{flag}"
        );
    }
    assert!(warnings("--field .id,.text a.vfa").contains("not a jq path"));
}

#[test]
fn the_first_line_that_is_not_json_is_named_in_any_storage_order_and_encoding() {
    let lines = "{\"text\": \"x\"}\n\n{\"text\": \"x\n{\"text\" \"x\"}\n";
    let utf16: Vec<u8> = format!("\u{feff}{lines}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let directory = tempfile::tempdir().unwrap();
    for contents in [lines.as_bytes(), &utf16] {
        let files =
            [("d", &b"x\n"[..]), ("c", contents), ("b", b"{\"text\": 2}\n"), ("a", b"{\"text\": 1}\n")];
        std::fs::write(directory.path().join("a.vfa"), pack_bytes(&files, &Default::default())).unwrap();
        let warning = stderr(&run(directory.path(), &["grep", "--field", "text", "x", "a.vfa"], 0));
        assert!(warning.starts_with("vfar: a.vfa: c: line 3: this is the first of 3 lines "), "{warning}");
    }
}

#[test]
fn the_library_reports_unmatched_globs_and_gives_the_warnings() {
    let directory = packed(&[("d/a.jsonl", b"{\"text\": \"x\"}\nx\n")]);
    let archive = Archive::open(directory.path().join("a.vfa")).unwrap();
    let mut options = GrepOptions::default();
    options.globs = ["*.jsonl", "*.json", "absent"].map(Into::into).into();
    options.fields = vec!["text".into(), "txt".into()];
    let mut reports = Vec::new();
    let each = |found: Found| {
        reports.push(match found {
            Found::Line { text, .. } => String::from_utf8(text.into()).unwrap(),
            Found::Skipped(error) if error.kind() == ErrorKind::NotFound => format!("skipped {error}"),
            Found::Warning(warning) => format!("warning {warning}"),
            other => panic!("{other:?}"),
        });
        ControlFlow::Continue(())
    };
    archive.grep(&["x"], &options, each).unwrap();
    let expected = [
        ("{", "\"x\"}"),
        ("skipped", "a.vfa: *.json: "),
        ("skipped", "a.vfa: absent: "),
        ("warning", "d/a.jsonl: line 2: this line is not JSON"),
        ("warning", "d/a.jsonl: line 1: no record has the field 'txt'"),
    ];
    assert_eq!(reports.len(), expected.len(), "{reports:?}");
    for (report, (start, part)) in reports.iter().zip(expected) {
        assert!(report.starts_with(start) && report.contains(part), "{report}");
    }
}
