//! Tests how `s3://` URLs find their settings. The signatures are checked by the Python tests, which use a
//! real store.

use std::path::Path;
use std::process::Output;

use super::servers::{ScriptedServer, answer};
use super::{TEXT, correct_response};
use crate::common::{stderr, vfar, write_files};

const URL: &str = "s3://bucket/a b+ü#?.vfa";
const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "ENV"), ("AWS_SECRET_ACCESS_KEY", "s3cret")];

/// Runs `cat` with the test's own server as the endpoint, and checks that no secret is printed.
fn cat(home: &Path, server: &ScriptedServer, url: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = vfar(home);
    command
        .env_clear()
        .env("HOME", home)
        .env("RUST_LOG", "trace")
        .env("AWS_ENDPOINT_URL", server.url.replace("/a.vfa", ""));
    let output = command.envs(variables.iter().copied()).args(["cat", url, "a.txt"]).output().unwrap();
    assert!(
        !["s3cret", "t0ken", "X-Amz"].iter().any(|secret| stderr(&output).contains(secret)),
        "{}",
        stderr(&output)
    );
    output
}

#[test]
fn keys_and_the_region_come_from_variables_and_then_from_the_profile() {
    let home = tempfile::tempdir().unwrap();
    let credentials =
        b"\xef\xbb\xbf[default]\r\naws_access_key_id = PLAIN\r\naws_secret_access_key = s3cret\r\n";
    let config =
        b"# mine\n[profile work]\nregion=eu-west-3\naws_access_key_id=WORK\naws_secret_access_key=s3cret\n\
        aws_session_token=t0ken==\ns3 =\n  addressing_style = path\n[profile sso]\nsso_session = x\n";
    write_files(home.path(), &[(".aws/credentials", credentials), (".aws/config", config)]);
    for (variables, parts) in [
        (&[][..], &["=PLAIN%2F", "%2Fus-east-1%2F"][..]),
        (&[("AWS_PROFILE", "work")], &["=WORK%2F", "%2Feu-west-3%2F", "Security-Token=t0ken%3D%3D"]),
        (
            &[KEYS[0], KEYS[1], ("AWS_REGION", "auto"), ("AWS_SESSION_TOKEN", "t0ken")],
            &["=ENV%2F", "%2Fauto%2F", "=t0ken"],
        ),
        (&[("AWS_NO_SIGN_REQUEST", "1")], &[]),
        (&[("HOME", "nowhere"), ("VFAR_HTTP_TOKEN", "t0ken")], &[]),
    ] {
        let server = ScriptedServer::start(correct_response);
        assert!(cat(home.path(), &server, URL, variables).stdout == *TEXT);
        let request = server.requests.lock().unwrap()[0].clone();
        let query = request.target.strip_prefix("/bucket/a%20b%2B%C3%BC%23%3F.vfa").unwrap();
        assert!(
            parts.iter().all(|part| query.contains(part)) && query.is_empty() == parts.is_empty(),
            "{query}"
        );
        assert_eq!(request.authorization, None);
    }
    let server = ScriptedServer::start(correct_response);
    for (url, variables, cause) in [
        (URL, &[("AWS_PROFILE", "absent")][..], "no AWS profile 'absent'"),
        (URL, &[("AWS_PROFILE", "sso")], "export-credentials"),
        (URL, &KEYS[1..], "only one is set"),
        ("s3://me:s3cret@bucket/a", &[], "not of the form"),
        ("s3://bucket/a/../b", &[], "not of the form"),
    ] {
        assert!(stderr(&cat(home.path(), &server, url, variables)).contains(cause), "{cause}");
    }
    assert_eq!(server.count(), 0);
}

#[test]
fn the_region_that_a_store_names_is_used_and_only_its_error_code_is_shown() {
    let home = tempfile::tempdir().unwrap();
    let server = ScriptedServer::start(|request| match request.target.contains("ap-south-1") {
        true => correct_response(request),
        false => Some(answer(301, "x-amz-bucket-region: ap-south-1\r\n", b"")),
    });
    assert!(cat(home.path(), &server, URL, &KEYS).stdout == *TEXT);
    let refusal =
        b"<Error><Code>SignatureDoesNotMatch</Code><CanonicalRequest>t0ken</CanonicalRequest></Error>";
    let server = ScriptedServer::start(|_| Some(answer(403, "Content-Type: application/xml\r\n", refusal)));
    assert!(
        stderr(&cat(home.path(), &server, URL, &KEYS))
            .contains(&format!("{URL}: the server answered 403 Forbidden (SignatureDoesNotMatch)"))
    );
}
