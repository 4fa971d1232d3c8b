//! Tests that the output either reaches its destination, or the exit status reports that it did not.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Output;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};

use super::{assert_says, directory_after, files_of, packed};
use crate::common::{shell, stderr, vfar};
use crate::damage::contents;

/// Runs the program as on a file system that has neither hard links nor `RENAME_NOREPLACE`.
fn without_links(directory: &Path, call: &str) -> Output {
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for (call, errno) in [(libc::SYS_linkat, libc::EPERM), (libc::SYS_renameat2, libc::EINVAL)] {
        filter.push(step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32));
        filter.push(step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32));
    }
    filter.push(step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW));
    let install = move || {
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: the second call only reads `program`, which points at `len` steps.
        let failed = unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0
                || libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) != 0
        };
        if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
    };
    // SAFETY: `install` neither allocates nor takes a lock.
    unsafe { vfar(directory).args(call.split(' ')).pre_exec(install).output().unwrap() }
}

#[test]
fn a_closed_pipe_is_an_error_for_whatever_writes_an_archive_or_a_tar() {
    let directory = directory_after("seq 9999 >a && vfar pack -o a.vfa a");
    for call in
        ["pack -o - a", "train -o - a", "merge -o - a.vfa", "recover -o - a.vfa", "extract a.vfa --tar -"]
    {
        let (_, closed) = io::pipe().unwrap();
        let output = vfar(directory.path()).args(call.split(' ')).stdout(closed).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{call}");
        assert_says(&stderr(&output), "standard output: Broken pipe");
    }
}

#[test]
fn a_closed_standard_stream_or_appending_redirection_is_refused() {
    let directory = directory_after("echo 1 >a && vfar pack -o - a >>a.vfa");
    for (call, cause) in [
        ("pack -o - a >&-", "standard output: Bad file descriptor"),
        ("pack -f -o a.vfa --name a - <&-", "a: "),
        ("pack -o - a >>a.vfa", "`vfar pack --append` adds to one"),
    ] {
        assert_says(&shell(directory.path(), &format!("vfar {call}"), 2), cause);
        assert_eq!(packed(directory.path()), "a=1");
    }
}

#[test]
fn packing_and_extracting_work_on_a_file_system_without_hard_links() {
    let directory = directory_after("mkdir d && seq 99999 >d/long && echo 1 >d/a && ln d/a d/b");
    let at = directory.path();
    for call in [
        "pack -o 1.vfa -C d .",
        "pack --append -o 2.vfa -C d .",
        "train -o dictionary d",
        "merge -o 3.vfa 1.vfa",
        "recover -o 4.vfa 1.vfa",
        "extract 1.vfa -C out",
    ] {
        let output = without_links(at, call);
        assert!(output.status.success(), "{call}: {}", stderr(&output));
    }
    let expected = contents(&at.join("d"));
    assert!(["1.vfa", "2.vfa", "3.vfa", "4.vfa"].iter().all(|name| files_of(&at.join(name)) == expected));
    assert!(contents(&at.join("out")) == expected);
    let link_count = std::os::unix::fs::MetadataExt::nlink(&at.join("out/a").metadata().unwrap());
    assert_eq!(link_count, 1, "links were made after all");
    assert_eq!(without_links(at, "extract 1.vfa -C out").status.code(), Some(2), "files were replaced");
}

#[test]
fn a_finished_archive_whose_name_has_been_taken_meanwhile_is_kept() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let mut writer = vfar::Writer::create(&path, &Default::default()).unwrap();
    writer.add_file("stream", &vfar::Metadata::new(vfar::Kind::File), &b"once"[..]).unwrap();
    std::fs::write(&path, "another's").unwrap();
    let said = writer.finish().unwrap_err().to_string();
    assert_eq!(std::fs::read(&path).unwrap(), b"another's");
    std::fs::rename(said.split_once("is kept as ").unwrap().1, &path).unwrap();
    assert_eq!(packed(directory.path()), "stream=once");
}
