//! One directory, the size of a read, and a server that stalls.

use std::os::unix::fs::MetadataExt;

use super::{Place, no_fuse};
use crate::common::{run, shell, stderr};

#[test]
fn subdir_shows_one_directory_and_nothing_above_it() {
    need!(no_fuse());
    let place = Place::with_files(&[("books/deep/x", b"1\n"), ("books/y", b"2\n"), ("other", b"")]);
    let mount = place.mount("subdir=/books/");
    let script =
        r#"test "$(cd m; find . | sort | xargs; cat deep/../y deep/x)" = $'. ./deep ./deep/x ./y\n2\n1'"#;
    shell(place.path(), script, 0);
    assert_eq!((mount.metadata().unwrap().ino(), mount.join("y").metadata().unwrap().blksize()), (1, 4096));
    place.unmount();
    for (option, cause) in
        [("subdir=other", "other: is not a directory"), ("subdir=absent", "absent: no such file")]
    {
        assert!(stderr(&run(place.path(), &["mount", "-o", option, "a.vfa", "m"], 2)).contains(cause));
    }
}

#[test]
#[cfg(feature = "http")]
fn a_read_that_waits_for_a_stalled_server_can_be_interrupted() {
    use crate::common::{noise, pack_bytes};
    use crate::remote::servers::{ScriptedServer, partial};

    need!(no_fuse());
    let (place, bytes) = (Place::empty(), pack_bytes(&[("f", &noise(1, 1 << 20))], &Default::default()));
    let server = ScriptedServer::start(move |request| {
        (request.range.start == 0 || request.range.end == bytes.len())
            .then(|| partial(&bytes, &request.range, ""))
    });
    let mut daemon = place.mount_with(|command| command.env("VFAR_HTTP_TIMEOUT", "3600").arg(&server.url));
    // The first dies of its signal, and the second handles it.
    let script = "timeout 0.2 dd if=m/f of=/dev/null iflag=direct bs=4096 || test $? = 124
        python3 -c 'import signal, sys; signal.signal(14, lambda *_: sys.exit(7)); signal.alarm(1); open(\"m/f\", \"rb\").read(9)'";
    shell(place.path(), script, 7);
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}
