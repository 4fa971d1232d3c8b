//! `Archive::records`: the records of many files as one sequence.

use std::io::Write;

use vfar::{Archive, ErrorKind, Kind, Metadata, PackOptions, RecordFormat, RecordOptions, Records, Writer};

use crate::common::{noise, open_bytes, pack_bytes, text};

fn archive_of(files: &[(&str, &[u8])]) -> Archive {
    let mut options = PackOptions::default();
    options.level = 1;
    open_bytes(pack_bytes(files, &options))
}

fn options_for(format: RecordFormat) -> RecordOptions {
    let mut options = RecordOptions::default();
    options.format = format;
    options
}

/// All the records, after checking that iteration, batches and single reads agree.
fn read_all(records: &Records) -> Vec<Vec<u8>> {
    let all: Vec<_> = records.iter().map(Result::unwrap).collect();
    assert_eq!(all.len() as u64, records.len());
    let backwards: Vec<u64> = (0..records.len()).rev().collect();
    assert!(records.batch(&backwards).unwrap().iter().eq(all.iter().rev()));
    for number in (0..all.len()).step_by(all.len() / 50 + 1) {
        assert_eq!(records.get(number as u64).unwrap(), all[number]);
    }
    all
}

fn warnings(records: &Records) -> Vec<String> {
    records.warnings().iter().map(ToString::to_string).collect()
}

#[test]
fn lines_and_files_are_numbered_across_files() {
    let long = text(1, 300_000);
    let archive = archive_of(&[("a", b"1\n\n2"), ("b", b""), ("c", &long)]);
    let records = archive.records(&RecordOptions::default()).unwrap();
    let lines = [&b"1"[..], b"", b"2"].into_iter().chain(long.trim_ascii_end().split(|&byte| byte == b'\n'));
    assert!(
        read_all(&records).iter().map(|line| line.trim_ascii_end()).eq(lines.map(<[u8]>::trim_ascii_end))
    );
    let location = records.locate(4).unwrap();
    assert_eq!((location.path.to_str(), location.line), (Some("c"), Some(2)));
    assert_eq!(records.get(records.len()).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!((records.header(), records.delimiter(), records.warnings().len()), (None, None, 0));

    let files = archive.records(&options_for(RecordFormat::Files)).unwrap();
    assert_eq!(read_all(&files), [&b"1\n\n2"[..], b"", &long]);
    assert_eq!(files.locate(0).unwrap().line, None);
}

#[test]
fn a_glob_that_matches_nothing_is_an_error() {
    let mut options = RecordOptions::default();
    options.globs = vec!["*.txt".into(), "*.jsnol".into()];
    let error = archive_of(&[("a.txt", b"1\n")]).records(&options).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("*.jsnol"), "{error}");
}

#[test]
fn json_lines_skip_blank_lines_and_the_byte_order_mark() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut contents = b"\xef\xbb\xbf".to_vec();
    let mut expected = Vec::new();
    for number in 0..5000 {
        let padding = if number % 1000 == 7 { 70_000 } else { rng.usize(..40) };
        let record = format!("[{number}, \"{}\"]", "x".repeat(padding));
        let blank = ["", "", "\n", " \t\r\n\n"][rng.usize(..4)];
        write!(contents, "{record}\n{blank}").unwrap();
        expected.push(record.into_bytes());
    }
    let archive = archive_of(&[("a", &contents), ("b", b"\n \n"), ("c", b"\n\n1")]);
    let records = archive.records(&options_for(RecordFormat::JsonLines)).unwrap();
    expected.push(b"1".to_vec());
    assert_eq!(read_all(&records), expected);
    assert_eq!(records.locate(5000).unwrap().line, Some(3));
}

#[test]
fn a_file_that_is_not_text_is_an_error_or_a_warning() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&text(1, 10_000)).unwrap();
    let utf16: Vec<u8> = "one\ntwo\n".encode_utf16().flat_map(u16::to_be_bytes).collect();
    for (contents, cause) in [(gzip.finish().unwrap(), "gzip"), (utf16, "UTF-16"), (noise(1, 9000), "binary")]
    {
        let archive = archive_of(&[("a", b"text\n"), ("b", &contents)]);
        let mut options = RecordOptions::default();
        let message = archive.records(&options).unwrap_err().to_string();
        assert!(message.starts_with("test.vfa: b: ") && message.contains(cause), "{message}");
        options.strict = false;
        assert_eq!(warnings(&archive.records(&options).unwrap()), [message]);
        assert_eq!(archive.records(&options_for(RecordFormat::Files)).unwrap().get(1).unwrap(), contents);
    }
}

#[test]
fn csv_rows_may_span_lines_and_scan_buffers() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut field = |len| {
        let text: String =
            (0..rng.usize(..len)).map(|_| char::from(rng.choice(*b"ab ,;\"\r\n").unwrap())).collect();
        format!("\"{}\"", text.replace('"', "\"\""))
    };
    let row = |number| format!("{};{}", field(30), field(if number % 900 == 899 { 200_000 } else { 30 }));
    let rows: Vec<String> = (0..4000).map(row).collect();
    let contents = format!("\"a \"\"b\"\"\";c\r\n{}", rows.join("\r\n"));
    let records = archive_of(&[("a", contents.as_bytes())]).records(&options_for(RecordFormat::Csv)).unwrap();
    assert!(read_all(&records).iter().eq(rows.iter().map(String::as_bytes)));
    assert_eq!(records.header().unwrap(), [&b"a \"b\""[..], b"c"]);
    assert_eq!((records.delimiter(), warnings(&records)), (Some(b';'), vec![]));
}

#[test]
fn an_unclosed_quote_is_an_error_unless_quoting_is_off() {
    let archive = archive_of(&[("a", b"x\ty\n1\t2\n3\t\"4\n5\t6\n")]);
    let mut options = options_for(RecordFormat::Csv);
    let message = archive.records(&options).unwrap_err().to_string();
    assert!(message.starts_with("test.vfa: a: line 3: a quoted field is never closed"), "{message}");
    options.quoting = false;
    assert_eq!(read_all(&archive.records(&options).unwrap()), [&b"1\t2"[..], b"3\t\"4", b"5\t6"]);
}

#[test]
fn symbolic_links_that_match_a_glob_are_read() {
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, &PackOptions::default()).unwrap();
    writer.add_file("blobs/1", &Metadata::new(Kind::File), &b"one\n"[..]).unwrap();
    for (path, target) in [("data/a", "../blobs/1"), ("data/b", "../blobs/2")] {
        let mut meta = Metadata::new(Kind::Symlink);
        meta.target = target.into();
        writer.add(path, &meta).unwrap();
    }
    writer.finish().unwrap();
    let mut options = RecordOptions::default();
    options.globs = vec!["data".into()];
    let records = open_bytes(bytes).records(&options).unwrap();
    assert_eq!(read_all(&records), [b"one"]);
    assert_eq!(records.locate(0).unwrap().path.to_str(), Some("data/a"));
    assert_eq!(
        warnings(&records),
        ["test.vfa: data/b: skipped: it is a link to ../blobs/2, which is not in the archive"]
    );
}

#[test]
fn only_the_first_twenty_warnings_are_kept() {
    let names: Vec<String> = (0..25).map(|number| format!("{number:02}")).collect();
    let files: Vec<(&str, &[u8])> = names.iter().map(|name| (&name[..], &b"a stray \0 byte\n"[..])).collect();
    let found = warnings(&archive_of(&files).records(&RecordOptions::default()).unwrap());
    assert_eq!((found.len(), &found[20][..]), (21, "test.vfa: further warnings are not shown (5 more)"));
}
