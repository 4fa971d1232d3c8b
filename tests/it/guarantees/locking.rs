//! Replacing an archive never loses a concurrent append, and an empty list of inputs never replaces one.

use std::path::Path;

use vfar::{Kind, MergeOptions, Metadata, PackOptions, Progress, Restore, Writer};

use super::{assert_says, directory_after, packed};
use crate::common::shell;

const TWO_ARCHIVES: &str =
    "echo 1 >a && echo 2 >b && seq 9999 >text && vfar pack -o a.vfa a && vfar pack -o b.vfa b";
const BUSY: &str = "a.vfa: another vfar is writing to it";

fn overwriting() -> PackOptions {
    let mut options = PackOptions::default();
    options.overwrite = true;
    options
}

fn overwriting_merge() -> MergeOptions {
    let mut options = MergeOptions::default();
    options.overwrite = true;
    options
}

#[test]
fn nothing_replaces_an_archive_during_an_append() {
    let directory = directory_after(&format!("{TWO_ARCHIVES} && ln -s a.vfa link"));
    let at = directory.path();
    let path = at.join("a.vfa");
    let mut appending = Writer::append(&path, &Default::default()).unwrap();
    for call in [
        "pack -f -o a.vfa b",
        "pack -f -o link b",
        "train -f -o a.vfa text",
        "merge -f -o a.vfa a.vfa b.vfa",
        "recover -f -o a.vfa b.vfa",
        "extract b.vfa -f --tar a.vfa",
        "index a.vfa",
        "compact a.vfa",
        "remove a.vfa a",
    ] {
        assert_says(&shell(at, &format!("vfar {call}"), 2), ": another vfar is writing to it");
    }
    assert_says(&Writer::create(&path, &overwriting()).err().unwrap().to_string(), BUSY);
    assert_says(
        &vfar::merge(&path, &[at.join("b.vfa")], &overwriting_merge()).unwrap_err().to_string(),
        BUSY,
    );
    let recovering = Restore::open(at.join("b.vfa")).unwrap().overwrite(true);
    assert_says(&recovering.recover(&path).unwrap_err().to_string(), BUSY);
    appending.add_file("new", &Metadata::new(Kind::File), &b"3"[..]).unwrap();
    appending.finish().unwrap();
    assert_eq!(packed(at), "a=1 new=3");
}

#[test]
fn an_append_is_refused_while_the_archive_is_being_replaced() {
    let directory = directory_after(TWO_ARCHIVES);
    let at = directory.path();
    let path = at.join("a.vfa");
    let replacing = Writer::create(&path, &overwriting()).unwrap();
    assert_says(&shell(at, "vfar pack --append -o a.vfa b", 2), BUSY);
    drop(replacing);

    let mut options = overwriting_merge();
    let (results, during_merge) = std::sync::mpsc::channel();
    let target = path.clone();
    options.progress =
        Progress::new(move |_| results.send(Writer::append(&target, &Default::default()).is_ok()).unwrap());
    vfar::merge(&path, &[&path, &at.join("b.vfa")], &options).unwrap();
    assert_eq!(during_merge.try_iter().max(), Some(false));
    shell(at, "echo 3 >c && vfar pack --append -o a.vfa c", 0);
    assert_eq!(packed(at), "a=1 b=2 c=3");
}

#[test]
fn an_archive_that_an_append_created_meanwhile_is_not_replaced() {
    let directory = directory_after("echo 1 >a");
    let at = directory.path();
    let replacing = Writer::create(at.join("a.vfa"), &overwriting()).unwrap();
    shell(at, "vfar pack --append -o a.vfa a", 0);
    assert_says(&replacing.finish().unwrap_err().to_string(), "wrote this file meanwhile");
    assert_eq!(packed(at), "a=1");
}

#[test]
fn an_empty_list_of_inputs_does_not_replace_an_archive() {
    let directory = directory_after(&format!(r"{TWO_ARCHIVES} && : >none && printf '\n \r\n' >blank"));
    let at = directory.path();
    shell(at, "vfar pack -o empty.vfa -T none && vfar pack -f -o empty.vfa -T none", 0);
    for call in [
        "pack -f -o a.vfa -T none",
        "pack -f -o a.vfa -T blank",
        "pack -f -o a.vfa -0 -T -",
        "pack -f -o a.vfa --tar <(tar c -T none)",
        "merge -f -o a.vfa empty.vfa",
    ] {
        assert_says(
            &shell(at, &format!("vfar {call}"), 2),
            "a.vfa: not replaced, because the list of inputs is empty",
        );
    }
    let path = at.join("a.vfa");
    let nothing: &[&Path] = &[];
    let mut writer = Writer::create(&path, &overwriting()).unwrap();
    writer.add_tree(at, nothing).unwrap();
    assert!(writer.finish().is_err());
    assert!(vfar::merge(&path, nothing, &overwriting_merge()).is_err());
    shell(at, "vfar pack --append -o a.vfa -T none", 0);
    assert_eq!(packed(at), "a=1");
    shell(at, "vfar pack -f -o a.vfa -T none b", 0);
    assert_eq!(packed(at), "b=2");
}
