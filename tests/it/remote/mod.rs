//! Tests reading archives from URLs.

mod cache;
mod quirks;
pub mod servers;
mod store;

use std::collections::HashSet;
use std::path::Path;
use std::process::Output;
use std::sync::LazyLock;

use tempfile::TempDir;
use vfar::{Archive, ErrorKind, PackOptions};

use crate::common::{noise, pack_bytes, read, run, stderr, text, vfar};
use servers::{Nginx, Request, ScriptedServer, answer, partial};

static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| text(1, 500_000));
/// An archive that is long enough to need several requests.
static ARCHIVE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let files: [(&str, &[u8]); 3] = [("a.txt", &TEXT), ("noise", &noise(2, 200_000)), ("sorted", b"a\nb\n")];
    pack_bytes(&files, &PackOptions::default())
});

fn serve(archive: &[u8], tls: bool) -> Option<(Nginx, TempDir)> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("a.vfa"), archive).unwrap();
    Some((Nginx::start(directory.path(), tls)?, directory))
}

/// The correct response to a request for `ARCHIVE`.
fn correct_response(request: &Request) -> Option<Vec<u8>> {
    Some(partial(&ARCHIVE, &request.range, ""))
}

fn cat(url: &str, status: i32) -> Output {
    run(Path::new("."), &["cat", url, "a.txt"], status)
}

#[track_caller]
fn assert_fails(url: &str, status: i32, cause: &str) {
    let message = stderr(&cat(url, status));
    assert!(message.starts_with(&format!("vfar: {url}: ")) && message.contains(cause), "{message}");
    assert_eq!(message.lines().count(), 1, "{message}");
}

/// Each reading command, with `@` for the archive.
const COMMANDS: &[&str] = &[
    "ls -l @",
    "info --json @",
    "cat @ a.txt",
    "cat @ a.txt --lines 900:910",
    "grep -n ab @",
    "look @ sorted b",
    "verify @",
    "extract @ --force -C out",
    "extract @ --tar -",
    "recover @ -o -",
    "merge -o - @",
];

fn with_archive<'a>(command: &'a str, archive: &'a str) -> Vec<&'a str> {
    command.split(' ').map(|word| if word == "@" { archive } else { word }).collect()
}

#[test]
fn every_reading_command_gives_the_same_for_a_url_as_for_the_file() {
    let Some((nginx, directory)) = serve(&ARCHIVE, false) else { return };
    for command in COMMANDS {
        let result = |archive| {
            let printed = run(directory.path(), &with_archive(command, archive), 0).stdout;
            let out = directory.path().join("out");
            let written = crate::damage::contents(&out);
            if !written.is_empty() {
                std::fs::remove_dir_all(out).unwrap();
            }
            (printed, written)
        };
        assert!(result(&format!("{}/a.vfa", nginx.origin)) == result("a.vfa"), "{command}");
    }
}

#[test]
fn reading_one_file_takes_few_requests_and_fetches_little_else() {
    let before = noise(3, 12 << 20);
    let after = noise(4, 12 << 20);
    let files: [(&str, &[u8]); 4] =
        [("a.txt", &TEXT), ("b", &before), ("c.txt", &TEXT[7..907]), ("d", &after)];
    let archive = pack_bytes(&files, &PackOptions::default());
    let Some((nginx, directory)) = serve(&archive, false) else { return };
    let url = format!("{}/a.vfa", nginx.origin);
    for (name, contents, max_requests, max_bytes) in
        [("c.txt", files[2].1, 8, archive.len() / 50), ("d", &after, 40, after.len() + (2 << 20))]
    {
        assert!(run(directory.path(), &["cat", &url, name], 0).stdout == contents);
        let log = nginx.take_log();
        assert!((2..=max_requests).contains(&log.len()), "{name}: {log:?}");
        assert!(log.iter().map(|line| line[2]).sum::<usize>() < max_bytes, "{name}: {log:?}");
        let connections: HashSet<usize> = log.iter().map(|line| line[0]).collect();
        assert!(connections.len() < log.len(), "connections are used again: {log:?}");
    }
}

#[test]
fn https_works_once_the_private_authority_is_named() {
    let Some((nginx, directory)) = serve(&ARCHIVE, true) else { return };
    let url = format!("{}/a.vfa", nginx.origin);
    assert_fails(&url, 2, "certificate is not trusted");
    let output =
        vfar(directory.path()).args(["cat", &url, "a.txt"]).env("SSL_CERT_FILE", "authority.pem").output();
    let output = output.unwrap();
    assert!(output.stdout == *TEXT, "{}", stderr(&output));
}

#[test]
fn credentials_are_sent_to_the_server_and_never_printed() {
    let Some((nginx, directory)) = serve(&ARCHIVE, false) else { return };
    let origin = &nginx.origin;
    let host = &nginx.origin["http://".len()..];
    for (url, status) in [
        (format!("http://me:p%40ss%2Fword@{host}/private/a.vfa"), 0),
        (format!("http://me:s3cret@{host}/private/a.vfa"), 2),
        (format!("http://me:s3cret/x@{host}/private/a.vfa"), 2),
        (format!("{origin}/signed/a.vfa?Signature=s3cret"), 0),
        (format!("{origin}/signed/nginx.pid?Signature=s3cret"), 3),
        (format!("{origin}/moved/a.vfa"), 0),
    ] {
        for command in COMMANDS {
            let output =
                vfar(directory.path()).args(with_archive(command, &url)).env("RUST_LOG", "trace").output();
            let output = output.unwrap();
            let shown = stderr(&output) + &String::from_utf8_lossy(&output.stdout);
            assert_eq!(output.status.code(), Some(status), "{command} {url}: {}", stderr(&output));
            for secret in ["s3cret", "p%40ss", "p@ss", "bWU6"] {
                assert!(!shown.contains(secret), "{command} {url}: {}", stderr(&output));
            }
        }
    }
}

#[test]
fn a_missing_empty_or_truncated_file_gets_a_specific_error() {
    let Some((nginx, directory)) = serve(&ARCHIVE[..100_000], false) else { return };
    std::fs::write(directory.path().join("empty"), "").unwrap();
    assert_fails(&format!("{}/missing", nginx.origin), 2, "404 Not Found");
    assert_fails(&format!("{}/empty", nginx.origin), 3, "not a vfar archive");
    assert_fails(&format!("{}/a.vfa", nginx.origin), 3, "truncated");
}

#[test]
fn an_archive_that_is_replaced_meanwhile_gives_an_error() {
    let Some((nginx, directory)) = serve(&ARCHIVE, false) else { return };
    let archive = Archive::open_url(&format!("{}/a.vfa", nginx.origin)).unwrap();
    let entry = archive.stat("a.txt").unwrap();
    for replacement in [&ARCHIVE[..20], &ARCHIVE[1..]] {
        std::fs::write(directory.path().join("a.vfa"), replacement).unwrap();
        let error = archive.read_at(&entry, &mut [0; 10], 0).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Io && error.to_string().contains("changed on the server"),
            "{error}"
        );
    }
}

#[test]
fn a_new_etag_or_last_modified_counts_as_a_change_even_at_the_same_length() {
    for header in ["ETag", "Last-Modified"] {
        let server = ScriptedServer::start(move |request| {
            Some(partial(&ARCHIVE, &request.range, &format!("{header}: \"{}\"\r\n", request.number / 2)))
        });
        assert_fails(&server.url, 2, "changed on the server");
    }
}

#[test]
fn a_permanent_failure_is_not_retried() {
    type Reply = fn(&Request) -> Option<Vec<u8>>;
    let cases: [(Reply, &str); 5] = [
        (|_| Some(answer(200, "", &ARCHIVE)), "ignores range requests"),
        (|_| Some(partial(&ARCHIVE, &(1..20), "")), "another range"),
        (|_| Some(answer(206, "", &ARCHIVE[..28])), "another range"),
        (|request| Some(partial(&ARCHIVE, &request.range, "Content-Encoding: gzip\r\n")), "compresses"),
        (|_| Some(answer(403, "", b"")), "403 Forbidden"),
    ];
    for (reply, cause) in cases {
        let server = ScriptedServer::start(reply);
        assert_fails(&server.url, 2, cause);
        assert_eq!(server.count(), 1, "{cause}");
    }
}

#[test]
fn transient_failures_are_retried_and_a_truncated_response_is_resumed() {
    let server = ScriptedServer::start(|request| match request.number % 4 {
        0 => Some(answer(503, "", b"busy")),
        1 => Some(Vec::new()),
        2 => correct_response(request).map(|bytes| bytes[..bytes.len() - 10].to_vec()),
        _ => correct_response(request),
    });
    assert!(cat(&server.url, 0).stdout == *TEXT);
    assert!(server.requests.lock().unwrap().chunks(4).all(|attempts| attempts[3].range.len() == 10));
}

#[test]
fn a_server_that_caps_its_ranges_is_asked_for_the_rest() {
    let server = ScriptedServer::start(|Request { range, .. }| {
        Some(partial(&ARCHIVE, &(range.start..range.end.min(range.start + 9000)), ""))
    });
    assert!(read(&Archive::open_url(&server.url).unwrap(), "a.txt") == *TEXT);
}

#[test]
fn retries_are_bounded_and_a_broken_connection_is_not_called_damage() {
    let server =
        ScriptedServer::start(
            |request| if request.number < 2 { correct_response(request) } else { Some(Vec::new()) },
        );
    assert_fails(&server.url, 2, "in 5 attempts");
    assert_eq!(server.count(), 2 + 5);
}

#[test]
fn no_command_reports_a_server_failure_as_damage() {
    let directory = tempfile::tempdir().unwrap();
    for command in ["grep ab @", "verify @", "extract @ -C out", "recover @ -o saved.vfa"] {
        let server = ScriptedServer::start(|request| {
            if request.range.contains(&150_000) {
                Some(answer(403, "", b""))
            } else {
                correct_response(request)
            }
        });
        let message = stderr(&run(directory.path(), &with_archive(command, &server.url), 2));
        assert!(message.contains("403 Forbidden") && !message.contains("damaged"), "{command}: {message}");
    }
    assert!(!directory.path().join("saved.vfa").exists());
}

#[test]
fn a_silent_server_times_out() {
    let server = ScriptedServer::start(|_| None);
    let output =
        vfar(Path::new(".")).args(["ls", &server.url]).env("VFAR_HTTP_TIMEOUT", "0.2").output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(stderr(&output).contains("timed out, in 3 attempts"), "{}", stderr(&output));
}

#[test]
fn a_redirect_is_remembered_until_its_signature_expires() {
    let server = ScriptedServer::start(|request| {
        let signature = request.number / 3;
        match request.target.split_once('?') {
            None => Some(answer(307, &format!("Location: /object?{}\r\n", request.number.div_ceil(3)), b"")),
            Some((_, given)) if given.parse::<usize>().unwrap() >= signature => correct_response(request),
            Some(_) => Some(answer(403, "", b"")),
        }
    });
    assert!(cat(&server.url, 0).stdout == *TEXT);
    let targets: Vec<String> =
        server.requests.lock().unwrap().iter().map(|seen| seen.target.clone()).collect();
    assert_eq!(targets[..6], ["/a.vfa", "/object?0", "/object?0", "/object?0", "/a.vfa", "/object?2"]);
}

#[test]
fn bytes_corrupted_in_transit_are_never_returned() {
    let server = ScriptedServer::start(|request| {
        let mut corrupted = ARCHIVE.clone();
        corrupted[100..200_000].iter_mut().step_by(5000).for_each(|byte| *byte ^= 1);
        Some(partial(&corrupted, &request.range, ""))
    });
    assert!(cat(&server.url, 3).stdout.is_empty());
}

#[test]
fn an_indexed_search_fetches_little_of_the_archive() {
    let mut options = PackOptions::default();
    options.level = 1;
    options.index = true;
    let line = "Sphinx of black quartz, judge my vow! And then some more of it.";
    let body = [
        text(1, 12 << 20),
        format!(
            "
{line}
"
        )
        .into(),
        text(1, 1 << 20),
        text(2, 12 << 20),
    ]
    .concat();
    let archive = pack_bytes(&[("a.txt", &body)], &options);
    let Some((nginx, directory)) = serve(&archive, false) else { return };
    let found = run(directory.path(), &["grep", "-IF", line, &format!("{}/a.vfa", nginx.origin)], 0).stdout;
    assert_eq!(found, format!("{line}\n").as_bytes());
    let log = nginx.take_log();
    assert!(log.iter().map(|line| line[2]).sum::<usize>() < archive.len() / 10, "{log:?}");
}
