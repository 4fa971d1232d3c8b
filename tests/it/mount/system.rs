//! mount(8), fstab, other users, and syslog. Each test is a shell script in namespaces of its own,
//! with its own /dev, /run and /usr/local/bin, so the system stays as it was and no daemon outlives it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use vfar::{Kind, Metadata};

use super::{Place, no_fuse};
use crate::common::{noise, stderr};

/// The FUSE device has the mode that distributions give it, and /dev/log leads to the test's socket.
const PRELUDE: &str = r#"
    mkdir dev; mount -t tmpfs none dev
    mknod -m 666 dev/null c 1 3; mknod -m 666 dev/fuse c 10 229; ln -s "$PWD/log" dev/log
    mount --bind dev /dev; mount -t tmpfs none /run
    mkdir bin; touch bin/vfar; mount --bind "$VFAR" bin/vfar; mount --rbind bin /usr/local/bin
    as_user() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
    fails() { words=$1; shift; if "$@" 2>said; then exit 1; fi; cat said >&2; grep -qF -e "$words" said; }
    mounted() { grep -qF -e "$PWD/m fuse.vfar $1" /proc/self/mounts; }
    unmounted() { if mounted ""; then exit 1; fi; }
    set -x
"#;

fn no_namespaces() -> Option<String> {
    let script = "command -v setpriv && command -v fusermount3 && test -x /sbin/mount.fuse";
    let probe = Command::new("unshare").args(["--mount", "--pid", "--fork", "sh", "-c", script]).output();
    let works = rustix::process::geteuid().is_root() && probe.is_ok_and(|output| output.status.success());
    no_fuse().or((!works).then(|| "this needs root, and the packages fuse3 and util-linux".to_owned()))
}

#[track_caller]
fn script(place: &Place, script: &str) {
    for path in [place.path(), &place.archive()] {
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let output = Command::new("unshare")
        .args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec"])
        .arg(format!("{PRELUDE}{script}"))
        .env_clear()
        .env("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin")
        .env("VFAR", env!("CARGO_BIN_EXE_vfar"))
        .current_dir(place.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
}

#[test]
fn mount_t_and_fstab_lines_work() {
    need!(no_namespaces());
    script(
        &Place::with_files(&[("f", b"text")]),
        r#"
        mount -t fuse.vfar a.vfa m
        mounted ro,nosuid,nodev; test "$(cat m/f)" = text
        umount m; unmounted

        ln a.vfa 'a b,c.vfa'
        printf '%s\n' "$PWD/a\\040b,c.vfa $PWD/m fuse.vfar defaults,nofail,_netdev,x-note=1,allow_other,uid=7 0 0" > fstab
        mount -T fstab -a; mount -T fstab -a
        test "$(grep -c "$PWD/m " /proc/self/mounts) $(stat -c %u m/f) $(as_user cat m/f)" = "1 7 text"
        vfar umount m; unmounted

        fails 'not a vfar archive' mount -t fuse.vfar fstab m
        mount -t tmpfs none m
        fails 'a mount of tmpfs, not of vfar' vfar umount m
        "#,
    );
}

#[test]
fn an_ordinary_user_mounts_and_unmounts_through_fusermount3() {
    need!(no_namespaces());
    script(
        &Place::with_files(&[("f", b"text")]),
        r#"
        fails 'no write access' as_user vfar mount a.vfa m
        chown 65534 m
        as_user vfar mount a.vfa m
        mounted ro,nosuid,nodev,relatime,user_id=65534; test "$(as_user cat m/f)" = text
        as_user vfar umount m; unmounted

        for signal in TERM KILL; do
            setpriv --reuid=65534 --regid=65534 --clear-groups vfar mount -f a.vfa m &
            until as_user test -e m/f; do kill -0 $!; sleep 0.02; done
            kill -$signal $!; wait $! || test $signal = KILL
            if test $signal = TERM; then unmounted; fi
        done
        fails 'stale mount' as_user vfar mount a.vfa m
        as_user vfar umount m; unmounted

        touch fuse.conf; if test -e /etc/fuse.conf; then mount --bind fuse.conf /etc/fuse.conf; fi
        fails user_allow_other as_user vfar mount -o allow_other a.vfa m
        "#,
    );
}

#[test]
fn others_get_in_only_with_allow_other_and_then_by_modes_and_access_lists() {
    need!(no_namespaces());
    let place = Place::with(|writer| {
        let mut meta = Metadata::new(Kind::File);
        writer.add_file("public", &meta, &b"public"[..])?;
        meta.mode = 0o640;
        writer.add_file("private", &meta, &b"private"[..])?;
        // Tag and permissions, then id: the owner, one named user, the group, the mask, and others.
        let list = [2, 0x6_0001, !0, 0x4_0002, 65534, 0x4, !0, 0x4_0010, !0, 0x20, !0u32];
        meta.xattrs = vec![(b"system.posix_acl_access".into(), list.map(u32::to_le_bytes).concat())];
        writer.add_file("listed", &meta, &b"listed"[..])
    });
    script(
        &place,
        r#"
        vfar mount a.vfa m
        test "$(cat m/public)" = public
        fails 'Permission denied' as_user cat m/public
        vfar umount m
        vfar mount -o allow_other a.vfa m
        test "$(as_user cat m/public m/listed)" = publiclisted
        fails 'Permission denied' as_user cat m/private
        "#,
    );
}

#[test]
fn a_missing_helper_or_device_gets_advice() {
    need!(no_namespaces());
    script(
        &Place::with_files(&[("f", b"text")]),
        r#"
        chown 65534 m
        fails 'install the package fuse3' as_user env FUSERMOUNT_PATH=$PWD/absent vfar mount a.vfa m
        fails 'needs a set-uid fusermount3' as_user --no-new-privs vfar mount a.vfa m
        chmod 600 dev/fuse
        fails 'chmod 666 /dev/fuse' as_user vfar mount a.vfa m
        rm dev/fuse
        fails 'modprobe fuse' vfar mount a.vfa m
        "#,
    );
}

#[test]
fn a_daemon_logs_to_syslog() {
    need!(no_namespaces());
    let contents = noise(1, 4000);
    let place = Place::with_files(&[("f", &contents)]);
    let mut bytes = fs::read(place.archive()).unwrap();
    let at = memchr::memmem::find(&bytes, &contents[..32]).unwrap();
    bytes[at] ^= 1;
    fs::write(place.archive(), bytes).unwrap();
    let socket = UnixDatagram::bind(place.path().join("log")).unwrap();
    socket.set_nonblocking(true).unwrap();
    script(&place, "vfar -v mount a.vfa m; fails 'Input/output error' cat m/f; vfar umount m");
    // The priorities are daemon.info and daemon.err.
    for (priority, words) in [("<30>", "a.vfa: mounted on "), ("<27>", "a.vfa: f: block 0: damaged")] {
        let mut line = [0; 1024];
        let len = socket.recv(&mut line).unwrap();
        let line = String::from_utf8_lossy(&line[..len]);
        assert!(line.starts_with(priority) && line.contains(" vfar[") && line.contains(words), "{line}");
    }
}

#[test]
fn allow_root_lets_in_root_and_no_other_user_even_to_what_is_cached() {
    need!(no_namespaces());
    script(
        &Place::with_files(&[("f", b"text")]),
        r#"
        chown 65534 m; echo user_allow_other > fuse.conf; mount --bind fuse.conf /etc/fuse.conf
        as_user vfar mount -o allow_root a.vfa m
        test "$(as_user cat m/f) $(cat m/f) $(ls m)" = "text text f"
        fails 'Permission denied' setpriv --reuid=7 --regid=7 --clear-groups cat m/f
        fails 'Permission denied' setpriv --reuid=7 --regid=7 --clear-groups ls m
        "#,
    );
}

#[test]
fn auto_unmount_clears_the_mount_of_a_daemon_that_is_killed() {
    need!(no_namespaces());
    script(
        &Place::with_files(&[("f", b"text")]),
        r#"
        chown 65534 m
        for user in 0 65534; do
            setpriv --reuid=$user --regid=$user --clear-groups vfar mount -f -o auto_unmount a.vfa m &
            until setpriv --reuid=$user --regid=$user --clear-groups test -e m/f; do kill -0 $!; sleep 0.02; done
            kill -KILL $!
            for try in $(seq 1000); do if mounted ""; then sleep 0.02; fi; done
            unmounted
        done
        "#,
    );
}
