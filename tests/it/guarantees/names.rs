//! Tests of what happens when two entries have the same path.

use vfar::{Kind, Metadata, Writer};

use super::{assert_says, directory_after, packed};
use crate::common::shell;

#[test]
fn of_two_inputs_with_one_name_the_first_stays_and_the_second_is_named() {
    let directory = directory_after(
        "mkdir d && echo inner >d/n && echo outer >n && tar cf inner.tar -C d n && tar cf outer.tar n
         tar cPf both.tar -C d n ../n",
    );
    for (inputs, loser) in [
        ("-C d n ../n", "../n"),
        ("-C d -T <(printf 'n\\n../n\\n')", "../n"),
        ("-C d n --tar outer.tar", "outer.tar: n"),
        ("--tar inner.tar --tar outer.tar", "outer.tar: n"),
        ("--tar both.tar", "both.tar: ../n"),
    ] {
        let said = shell(directory.path(), &format!("vfar pack -qf -o a.vfa {inputs}"), 4);
        assert_says(&said, &format!("{loser}: left out, as another input is stored as n"));
        assert_eq!(packed(directory.path()), "n=inner", "{inputs}");
    }
    assert_says(&shell(directory.path(), "vfar pack -o b.vfa -C d . --name n - <n", 2), "n: left out");
}

#[test]
fn a_repeated_input_or_identical_contents_do_not_clash() {
    let directory = directory_after("mkdir d && echo same >d/n && echo same >n && tar cf t.tar n");
    for inputs in ["n ./n n", "-C d n ../n", "n --tar t.tar", "--tar t.tar --tar t.tar"] {
        assert_eq!(shell(directory.path(), &format!("vfar pack -qf -o a.vfa {inputs}"), 0), "");
        assert_eq!(packed(directory.path()), "n=same");
    }
    // A later version of one input must not replace the other.
    let script = "tar cPf u.tar -C d n ../n && echo later >d/n && tar rf u.tar -C d n
                  vfar pack -f -o a.vfa --tar u.tar";
    assert_says(&shell(directory.path(), script, 4), "n: left out");
}

#[test]
fn a_newer_version_replaces_the_older_without_a_warning() {
    let directory = directory_after("echo 1 >n && tar cf t.tar n && echo 2 >n && tar rf t.tar ./n");
    assert_eq!(shell(directory.path(), "vfar pack -q -o a.vfa --tar t.tar", 0), "");
    assert_eq!(packed(directory.path()), "n=2");
    assert_eq!(shell(directory.path(), "echo 3 | vfar pack -q --append -o a.vfa --name n -", 0), "");
    assert_eq!(packed(directory.path()), "n=3");
}

#[test]
fn a_non_empty_directory_is_never_replaced_and_a_directory_never_replaces_a_file() {
    let directory = directory_after(
        "mkdir -p old/logs file link fifo directory/note && echo 1 >old/logs/monday && echo 2 >old/note
         echo 3 >file/logs && ln -s elsewhere link/logs && mkfifo fifo/logs && echo 4 >directory/note/below
         tar cf file.tar -C file logs && echo 5 | gzip >logs.gz && vfar pack -o a.vfa -C old .",
    );
    for (inputs, status, cause) in [
        ("-C file .", 4, "logs is a directory with contents"),
        ("-C link .", 4, "logs is a directory with contents"),
        ("-C fifo .", 4, "logs is a directory with contents"),
        ("--tar file.tar", 4, "logs is a directory with contents"),
        ("--name logs - <file/logs", 2, "logs is a directory with contents"),
        ("-C directory .", 4, "note is not a directory"),
        ("-C directory note/below", 4, "note is not a directory"),
        ("--name note/below - <file/logs", 2, "note is not a directory"),
    ] {
        assert_says(
            &shell(directory.path(), &format!("vfar pack --append -o a.vfa {inputs}"), status),
            cause,
        );
        assert_eq!(packed(directory.path()), "logs/monday=1 note=2", "{inputs}");
    }
    let said = shell(directory.path(), "vfar pack --append -o a.vfa --decompress logs.gz", 4);
    assert_says(&said, "logs.gz: left compressed");
    shell(directory.path(), "vfar cat a.vfa logs/monday logs.gz", 0);
}

#[test]
fn a_library_call_that_replaces_this_writers_entry_is_a_warning() {
    let directory = tempfile::tempdir().unwrap();
    let mut heard = Vec::new();
    let file = Metadata::new(Kind::File);
    let mut writer = Writer::create(directory.path().join("a.vfa"), &Default::default()).unwrap();
    writer.on_warning(|warning| heard.push(warning.to_string()));
    writer.add_file("d/n", &file, &b"1"[..]).unwrap();
    writer.add_file("./d//n", &file, &b"2"[..]).unwrap();
    assert!(writer.add_file("d", &file, &b"3"[..]).is_err() && writer.add_hard_link("d", "d/n").is_err());
    assert!(writer.add("d/n", &Metadata::new(Kind::Directory)).is_err());
    assert_eq!(writer.finish().unwrap().warnings, 1);
    assert_eq!(heard, ["./d//n: it replaces another input, which is no longer in the archive"]);
    assert_eq!(packed(directory.path()), "d/n=2");
}

#[test]
fn a_joined_file_is_not_replaced_by_what_a_piece_once_held() {
    for make in ["ln -s nowhere big", "mkdir big", "mkfifo big"] {
        let directory = directory_after(&format!(
            "mkdir d && (cd d && {make})
             for part in 1 2; do
                 vfar pack -o $part.vfa -C d . && echo $part | vfar pack --append -o $part.vfa --name big -
             done
             vfar merge --join -o a.vfa 1.vfa 2.vfa && vfar verify a.vfa"
        ));
        assert_eq!(packed(directory.path()), "big=1\n2", "{make}");
    }
}
