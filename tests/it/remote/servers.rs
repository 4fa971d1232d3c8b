//! Two test servers on the loopback interface: nginx, and a scripted one for unusual and faulty responses.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};

/// An nginx process that serves a directory. `/private/` requires the user `me` and the password `p@ss/word`,
/// `/signed/` requires the query `Signature=s3cret`, and `/moved/` redirects to `/signed/`.
pub struct Nginx {
    child: Child,
    directory: PathBuf,
    /// Scheme, host and port.
    pub origin: String,
}

impl Nginx {
    /// Starts nginx. With `tls`, its certificate is signed by `authority.pem` in the directory. If nginx is
    /// not installed, the test is skipped, or fails in CI.
    pub fn start(directory: &Path, tls: bool) -> Option<Nginx> {
        let works = |program: &&str| Command::new(program).arg("-v").output().is_ok();
        let Some(program) = ["nginx", "/usr/sbin/nginx"].into_iter().find(works) else {
            crate::common::skip("nginx is not installed");
            return None;
        };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let root = directory.display();
        let ssl = if tls { "ssl; ssl_certificate server.pem; ssl_certificate_key server.key" } else { "" };
        if tls {
            make_certificates(directory);
        }
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path tmp;"))
            .concat();
        // If root starts nginx, its worker would otherwise become a user without access to the directory.
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let config = format!(
            "daemon off; {user} pid nginx.pid; events {{}}
             http {{
                 {temporary}
                 log_format sizes '$connection $status $body_bytes_sent'; access_log access.log sizes;
                 server {{
                     listen {address} {ssl};
                     root {root};
                     location /private/ {{ alias {root}/; auth_basic on; auth_basic_user_file users; }}
                     location /signed/ {{ alias {root}/; if ($args != Signature=s3cret) {{ return 403; }} }}
                     location ~ ^/moved/(.*) {{ return 302 /signed/$1?Signature=s3cret; }}
                     location = /flush {{ access_log off; return 204; }}
                 }}
             }}"
        );
        std::fs::write(directory.join("nginx.conf"), config).unwrap();
        std::fs::write(directory.join("users"), "me:{PLAIN}p@ss/word\n").unwrap();
        // nginx inherits the listening socket, so no other process can take the port first.
        let mut command = Command::new(program);
        command.args(["-e", "error.log", "-c", "nginx.conf", "-p"]).arg(directory);
        command.env("NGINX", "1;").stdout(OwnedFd::from(listener));
        let child = command.stderr(File::create(directory.join("stderr.log")).unwrap()).spawn().unwrap();
        let origin = format!("{}://{address}", if tls { "https" } else { "http" });
        Some(Nginx { child, directory: directory.to_owned(), origin })
    }

    /// The connection number, status and size of each response since the last call.
    pub fn take_log(&self) -> Vec<[usize; 3]> {
        // nginx has one worker, so all earlier requests are in the log once it has answered this one.
        let mut stream = TcpStream::connect(self.origin.split_once("//").unwrap().1).unwrap();
        stream.write_all(b"GET /flush HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
        let path = self.directory.join("access.log");
        let log = std::fs::read_to_string(&path).unwrap();
        std::fs::write(path, "").unwrap();
        let numbers: Vec<usize> = log.split_whitespace().map(|number| number.parse().unwrap()).collect();
        numbers.as_chunks().0.to_vec()
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}

fn make_certificates(directory: &Path) {
    let common = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1";
    for rest in [
        "-subj /CN=authority -keyout authority.key -out authority.pem",
        "-subj /CN=server -keyout server.key -out server.pem -CA authority.pem -CAkey authority.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        let args = common.split_whitespace().chain(rest.split_whitespace());
        let output = Command::new("openssl").args(args).current_dir(directory).output().expect("openssl");
        assert!(output.status.success(), "{}", crate::common::stderr(&output));
    }
}

#[derive(Clone)]
pub struct Request {
    /// The number of earlier requests.
    pub number: usize,
    pub target: String,
    pub range: Range<usize>,
    pub authorization: Option<String>,
}

/// Builds an HTTP response. Each line of `headers` must end in CRLF.
pub fn answer(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status} X\r\nConnection: close\r\n{headers}Content-Length: {}", body.len());
    [head.as_bytes(), b"\r\n\r\n", body].concat()
}

/// Builds the correct response to a request for `range` of `file`.
pub fn partial(file: &[u8], range: &Range<usize>, headers: &str) -> Vec<u8> {
    let start = range.start;
    let end = range.end.min(file.len());
    let headers = format!("{headers}Content-Range: bytes {start}-{}/{}\r\n", end - 1, file.len());
    answer(206, &headers, &file[start..end])
}

fn head(stream: &TcpStream) -> Vec<String> {
    BufReader::new(stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect()
}

/// A server that sends what `reply` returns and then closes the connection. If that is `None`, it never
/// responds. It also accepts CONNECT, and then serves the tunnelled request itself. It runs until the tests
/// end.
pub struct ScriptedServer {
    pub url: String,
    pub requests: Arc<Mutex<Vec<Request>>>,
}

impl ScriptedServer {
    pub fn start(reply: impl Fn(&Request) -> Option<Vec<u8>> + Send + 'static) -> ScriptedServer {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/a.vfa", listener.local_addr().unwrap());
        let requests = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&requests);
        std::thread::spawn(move || {
            let mut silent = Vec::new();
            for mut stream in listener.incoming().flatten() {
                let mut lines = head(&stream);
                if lines.first().is_some_and(|line| line.starts_with("CONNECT ")) {
                    let _ = stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n");
                    lines = head(&stream);
                }
                let range = lines.iter().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
                let Some((first, last)) = range else { continue };
                let request = Request {
                    number: seen.lock().unwrap().len(),
                    target: lines[0].split(' ').nth(1).unwrap().to_owned(),
                    range: first.parse().unwrap()..last.parse::<usize>().unwrap() + 1,
                    authorization: lines
                        .iter()
                        .find_map(|line| line.strip_prefix("authorization: "))
                        .map(str::to_owned),
                };
                seen.lock().unwrap().push(request.clone());
                match reply(&request) {
                    Some(bytes) => drop(stream.write_all(&bytes)),
                    None => silent.push(stream),
                }
            }
        });
        ScriptedServer { url, requests }
    }

    pub fn count(&self) -> usize {
        self.requests.lock().unwrap().len()
    }
}
