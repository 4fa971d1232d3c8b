//! `grep --field`, against a parser of JSON.

use std::path::Path;

use crate::common::{run, stderr, text, vfar, write_files};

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
fn spell(text: &str, mut escapes: impl FnMut(char) -> bool, upper: bool) -> String {
    let unit = |unit: &mut u16| if upper { format!("\\u{unit:04X}") } else { format!("\\u{unit:04x}") };
    let spell = |letter: char| match letter {
        _ if escapes(letter) => letter.encode_utf16(&mut [0; 2]).iter_mut().map(unit).collect(),
        '"' | '\\' | '/' => format!("\\{letter}"),
        '\n' => "\\n".to_owned(),
        _ => letter.to_string(),
    };
    format!("\"{}\"", text.chars().map(spell).collect::<String>())
}

#[test]
fn a_field_is_found_in_every_spelling_by_every_route() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut values, mut lines) = (Vec::new(), Vec::new());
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
            let spelt = spell(&value, escapes, lines.len() % 2 == 0);
            assert_eq!(serde_json::from_str::<String>(&spelt).unwrap(), value);
            lines.push(format!("{{\"other\": \"{line}\", \"text\": {spelt}}}\n"));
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
fn lines_that_are_not_json_are_counted_once_and_escapes_bring_a_hint() {
    let directory = packed(&[
        ("a.jsonl", b"{\"text\": \"caf\\u00e9\"}\n{\"text\": \"cut\n\nplain\n{} {}\n"),
        ("b", b"\xff\n"),
    ]);
    let output = run(directory.path(), &["grep", "-c", "-C1", "--field", "text", "caf", "a.vfa"], 0);
    assert_eq!(stderr(&output), "vfar: 4 lines that were read are not JSON, and have no fields\n");
    let hint = stderr(&run(directory.path(), &["grep", "café", "a.vfa"], 1));
    assert!(
        hint.starts_with("vfar: a.vfa: a.jsonl: ") && hint.contains("--field") && hint.lines().count() == 1,
        "{hint}"
    );
    for args in [["tea", "a.vfa", "a.jsonl"], ["café", "a.vfa", "b"]] {
        assert_eq!(stderr(&run(directory.path(), &[&["grep"][..], &args].concat(), 1)), "");
    }
}
