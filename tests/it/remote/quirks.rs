//! Tests unusual but valid server behaviour, and that credentials are sent only to their own origin.

use std::path::Path;
use std::process::Output;
use std::time::{Duration, Instant, SystemTime};

use super::servers::{ScriptedServer, answer, partial};
use super::{ARCHIVE, TEXT, assert_fails, cat, correct_response};
use crate::common::{stderr, vfar};

fn cat_with(url: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = vfar(Path::new("."));
    command
        .args(["cat", url, "a.txt"])
        .env_clear()
        .env("RUST_LOG", "trace")
        .envs(variables.iter().copied())
        .output()
        .unwrap()
}

fn redirect(to: &str) -> Option<Vec<u8>> {
    Some(answer(302, &format!("Location: {to}\r\n"), b""))
}

fn authorizations(server: &ScriptedServer) -> Vec<Option<String>> {
    let mut seen: Vec<_> =
        server.requests.lock().unwrap().iter().map(|request| request.authorization.clone()).collect();
    seen.dedup();
    seen
}

#[test]
fn content_encodings_that_change_no_byte_are_accepted() {
    for coding in ["", "aws-chunked", "Identity, aws-chunked"] {
        let server = ScriptedServer::start(move |request| {
            Some(partial(&ARCHIVE, &request.range, &format!("Content-Encoding: {coding}\r\n")))
        });
        assert!(cat(&server.url, 0).stdout == *TEXT);
    }
}

#[test]
fn a_range_may_come_with_status_200() {
    let server = ScriptedServer::start(|request| {
        let first = request.range.start;
        let last = request.range.end - 1;
        let range = format!("Content-Range: bytes {first}-{last}/{}\r\n", ARCHIVE.len());
        Some(answer(200, &range, &ARCHIVE[first..=last]))
    });
    assert!(cat(&server.url, 0).stdout == *TEXT);
}

#[test]
fn a_length_may_be_left_out_once_it_is_known() {
    let starred_from = |first: usize| {
        ScriptedServer::start(move |request| {
            let range =
                format!("Content-Range: bytes {}-{}/*\r\n", request.range.start, request.range.end - 1);
            if request.number < first {
                correct_response(request)
            } else {
                Some(answer(206, &range, &ARCHIVE[request.range.clone()]))
            }
        })
    };
    assert!(cat(&starred_from(1).url, 0).stdout == *TEXT);
    assert_fails(&starred_from(0).url, 2, "does not tell the archive's length");
}

#[test]
fn retry_after_may_be_a_date_by_the_servers_own_clock() {
    let started = Instant::now();
    let server = ScriptedServer::start(move |request| {
        let date = |seconds| httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
        let busy = answer(503, &format!("Date: {}\r\nRetry-After: {}\r\n", date(0), date(4)), b"");
        // Four seconds is longer than all the default retry delays together.
        if started.elapsed() < Duration::from_secs(4) { Some(busy) } else { correct_response(request) }
    });
    assert!(cat(&server.url, 0).stdout == *TEXT);
}

#[test]
fn a_password_or_token_is_sent_only_to_its_own_origin() {
    for (user, token, header) in
        [("me:sesame@", "other", "Basic bWU6c2VzYW1l"), ("", "sesame\n", "Bearer sesame")]
    {
        let other = ScriptedServer::start(correct_response);
        let elsewhere = other.url.clone();
        let own = ScriptedServer::start(move |request| {
            redirect(if request.target == "/a.vfa" { "/moved" } else { &elsewhere })
        });
        let output = cat_with(&own.url.replace("//", &format!("//{user}")), &[("VFAR_HTTP_TOKEN", token)]);
        assert!(output.stdout == *TEXT && !stderr(&output).contains("sesame"), "{}", stderr(&output));
        assert_eq!(
            (authorizations(&own), authorizations(&other)),
            (vec![Some(header.to_owned())], vec![None])
        );
    }
    let message =
        stderr(&cat_with(&ScriptedServer::start(correct_response).url, &[("VFAR_HTTP_TOKEN", "ses\name")]));
    assert!(message.contains("VFAR_HTTP_TOKEN") && !message.contains("ses"), "{message}");
}

#[test]
fn a_second_mirror_may_have_another_etag_but_not_another_archive() {
    for is_same in [true, false] {
        let first = ScriptedServer::start(|request| match request.number {
            ..2 => Some(partial(&ARCHIVE, &request.range, "ETag: \"1\"\r\n")),
            _ => Some(answer(403, "", b"")),
        });
        let mut bytes = ARCHIVE.clone();
        *bytes.last_mut().unwrap() ^= u8::from(!is_same);
        let second =
            ScriptedServer::start(move |request| Some(partial(&bytes, &request.range, "ETag: \"2\"\r\n")));
        let mirrors = [first.url, second.url];
        let redirector = ScriptedServer::start(move |request| redirect(&mirrors[request.number.min(1)]));
        if is_same {
            assert!(cat(&redirector.url, 0).stdout == *TEXT);
        } else {
            assert_fails(&redirector.url, 2, "changed on the server");
        }
    }
}

#[test]
fn a_redirect_loop_is_an_error() {
    assert_fails(&ScriptedServer::start(|_| redirect("/a.vfa")).url, 2, "more than 10 times");
}

#[test]
fn each_scheme_goes_through_its_own_proxy() {
    let server = ScriptedServer::start(correct_response);
    let unused = ScriptedServer::start(correct_response);
    // The server acts both as the proxy and as the far end of its tunnel, so the host name is never resolved.
    let proxy = server.url.replace("/a.vfa", "");
    let other = unused.url.replace("/a.vfa", "");
    let variables =
        [("http_proxy", &proxy[..]), ("https_proxy", &other), ("HTTP_PROXY", &other), ("ALL_PROXY", &other)];
    let output = cat_with("http://archive.test/a.vfa", &variables);
    assert!(output.stdout == *TEXT && unused.count() == 0, "{}", stderr(&output));
}
