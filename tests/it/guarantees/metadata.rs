//! Tests that owners, permissions and access control lists are preserved.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

use rustix::fs::{XattrFlags, getxattr, setxattr};
use vfar::Archive;

use super::{assert_says, directory_after};
use crate::common::shell;
use crate::tar::{file, pax, tar_of};
use crate::trees::piped;

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// The list `user::rwx,user:ID:r--,group::---,mask::r--,other::---` in the binary form that Linux stores.
fn list_for(id: u32) -> Vec<u8> {
    let entries = [(1u16, 7u16, !0), (2, 4, id), (4, 0, !0), (16, 4, !0), (32, 0, !0)];
    let bytes = entries
        .map(|(tag, bits, id)| [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat());
    [vec![2, 0, 0, 0], bytes.concat()].concat()
}

fn set_list(path: &Path, name: &str, id: u32) -> Option<String> {
    let set = setxattr(path, name, &list_for(id), XattrFlags::empty());
    set.err().map(|error| format!("there are no access lists: {error}"))
}

fn list_of(path: &Path, name: &str) -> Option<Vec<u8>> {
    let mut value = [0; 256];
    getxattr(path, name, &mut value).ok().map(|len| value[..len].to_vec())
}

/// Changes a file's owner if the test runs as root, since no other user can.
fn give_away(path: &Path) {
    if rustix::process::geteuid().is_root() {
        chown(path, Some(1234), Some(2345)).unwrap();
    }
}

fn access(path: &Path) -> (u32, u32, u32) {
    path.metadata().map(|meta| (meta.uid(), meta.gid(), meta.mode() & 0o7777)).unwrap()
}

fn access_in(archive: &Path, path: &str) -> (u32, u32, u32) {
    let entry = Archive::open(archive).unwrap().stat(path).unwrap();
    (entry.metadata().uid, entry.metadata().gid, entry.metadata().mode)
}

#[test]
fn a_replaced_file_keeps_its_owner_mode_and_access_list() {
    let directory =
        directory_after("seq 999 >a && vfar pack -o part.vfa a && mkdir d && touch listed d/unlisted");
    let at = directory.path();
    need!(set_list(&at.join("listed"), ACCESS, 77).or(set_list(&at.join("d"), DEFAULT, 88)));
    for name in ["listed", "d/unlisted"] {
        let path = at.join(name);
        give_away(&path);
        let before = (access(&path), list_of(&path, ACCESS));
        for call in
            ["pack a -o", "train a -o", "merge part.vfa -o", "recover part.vfa -o", "extract part.vfa --tar"]
        {
            shell(at, &format!("vfar {call} {name} --force"), 0);
            assert_eq!((access(&path), list_of(&path, ACCESS)), before, "{call} {name}");
        }
    }
}

#[test]
fn implied_directories_do_not_get_the_owner_of_the_input() {
    let directory = directory_after("mkdir -p srv/mail && chmod 711 srv && echo 1 >srv/mail/inbox");
    let at = directory.path();
    let archive = directory.path().join("a.vfa");
    give_away(&at.join("srv/mail/inbox"));
    shell(at, "vfar pack -o a.vfa srv/mail/inbox && vfar extract a.vfa -C out", 0);
    for path in ["srv", "srv/mail", "srv/mail/inbox"] {
        assert_eq!(
            [access_in(&archive, path), access(&at.join("out").join(path))],
            [access(&at.join(path)); 2]
        );
    }
    shell(at, "tar c --owner 1234 --group 2345 srv/mail/inbox | vfar pack -f -o a.vfa --tar -", 0);
    assert_eq!(["srv", "srv/mail"].map(|path| access_in(&archive, path)), [(0, 0, 0o755); 2]);
}

#[test]
fn a_directory_that_was_packed_keeps_its_metadata_through_appends_and_merges() {
    let directory = directory_after(
        "mkdir d && echo 1 >d/a && chmod 700 d && vfar pack -o 1.vfa d && echo 2 >d/b && chmod 755 d
         vfar pack -o 2.vfa d/b && tar c --owner 1234 d/b | vfar pack -o 3.vfa --tar -",
    );
    for call in [
        "vfar merge -f -o a.vfa 1.vfa 2.vfa",
        "vfar merge -f -o a.vfa 3.vfa 1.vfa",
        "vfar merge -o 4.vfa 3.vfa && vfar merge -f -o a.vfa 1.vfa 4.vfa",
        "cp 1.vfa a.vfa && vfar pack --append -o a.vfa d/b",
    ] {
        shell(directory.path(), &format!("{call} && vfar verify a.vfa"), 0);
        assert_eq!(access_in(&directory.path().join("a.vfa"), "d").2, 0o700, "{call}");
    }
}

#[test]
fn access_lists_survive_a_round_trip_through_gnu_tar() {
    let directory = directory_after("mkdir -p in/d by-vfar by-tar && echo 1 >in/f");
    let at = directory.path();
    let lists = [("f", ACCESS, 1234), ("d", ACCESS, 0), ("d", DEFAULT, 77)];
    need!(lists.iter().find_map(|&(path, name, id)| set_list(&at.join("in").join(path), name, id)));
    let script = "tar --acls -c -C in . | vfar pack -o a.vfa --tar - && vfar extract a.vfa -C by-vfar
                  vfar extract a.vfa --tar - | tar --acls -xp -C by-tar";
    shell(at, script, 0);
    for out in ["by-vfar", "by-tar"] {
        for (path, name, id) in lists {
            assert_eq!(list_of(&at.join(out).join(path), name), Some(list_for(id)), "{out} {path} {name}");
        }
    }
}

#[test]
fn an_access_list_that_cannot_be_kept_is_a_warning() {
    let directory = tempfile::tempdir().unwrap();
    for record in [
        "SCHILY.acl.access=user::rw-,user:no such user:r--,group::---,mask::r--,other::---",
        "SCHILY.acl.ace=everyone@:r::allow",
    ] {
        let tar = tar_of(&[pax(&[record]), file("f", b"1")]);
        let output = piped(directory.path(), &["pack", "-qf", "-o", "a.vfa", "--tar", "-"], &tar, 4);
        assert_says(&crate::common::stderr(&output), "access list");
        assert_eq!(super::packed(directory.path()), "f=1");
        fs::remove_file(directory.path().join("a.vfa")).unwrap();
    }
}
