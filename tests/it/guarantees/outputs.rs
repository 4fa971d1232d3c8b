//! Tests of what happens when the output is also an input.

use std::fs;

use vfar::{PackOptions, Restore, Writer};

use super::{assert_says, directory_after, packed};
use crate::common::shell;
use crate::trees::describe_tree;

#[test]
fn no_command_replaces_what_it_reads_under_any_name() {
    let directory = directory_after(
        "mkdir d && seq 999 >d/text && ln d/text hard && ln -s d/text soft && ln -s d directory
         echo d/text >list && tar cf t.tar d && vfar pack -o a.vfa d && ln a.vfa same.vfa",
    );
    let before = describe_tree(&directory.path().join("d"));
    let others = || ["list", "t.tar", "a.vfa"].map(|name| fs::read(directory.path().join(name)).unwrap());
    let others_before = others();
    for call in [
        "pack -f -o d/text d/text",
        "pack -f -o d/text -C d ./text",
        "pack -f -o d/text d",
        "pack -f -o d/text hard",
        "pack -f -o d/text soft",
        "pack -f -o soft d/text",
        "pack -f -o directory/text .",
        "pack -f -o d/text --dereference directory",
        "pack -f -o d/text -T list",
        "pack -f -o list -T list",
        "pack -f -o t.tar --tar t.tar",
        "pack -f -o t.tar --tar - <t.tar",
        "pack -f -o d/text --name n - <d/text",
        "pack -f -o a.vfa a.vfa",
        "pack -o - d 1<>d/text",
        "pack --append -o a.vfa --name n - <a.vfa",
        "train -f -o d/text d",
        "train -f -o d/text - <d/text",
        "recover -f -o a.vfa a.vfa",
        "recover -f -o same.vfa - <a.vfa",
        "extract a.vfa -f --tar same.vfa",
        "merge -o - a.vfa 1<>a.vfa",
    ] {
        assert_says(&shell(directory.path(), &format!("vfar {call}"), 2), "the output is also an input");
        let mut after = describe_tree(&directory.path().join("d"));
        // Creating and removing the temporary file has changed the directory's time.
        after.insert("".into(), before[std::path::Path::new("")].clone());
        assert!(after == before && others() == others_before, "{call}");
    }
}

#[test]
fn an_archive_that_is_named_as_its_own_input_gets_a_warning() {
    let directory = directory_after("echo 1 >a && vfar pack -o a.vfa a && echo 2 >b");
    assert_says(&shell(directory.path(), "vfar pack --append -o a.vfa a.vfa b", 4), "a.vfa: left out");
    assert_eq!(packed(directory.path()), "a=1 b=2");
    // The shell truncates the file before the program starts.
    assert_says(&shell(directory.path(), "vfar pack -o - a b >a", 4), "a: left out");
}

#[test]
fn a_merge_may_replace_one_of_its_parts() {
    let directory = directory_after(
        "mkdir d && echo 1 >d/a && echo 2 >b && vfar pack -o a.vfa -C d . && vfar pack -o b.vfa b
         vfar merge -f -o a.vfa a.vfa b.vfa",
    );
    assert_eq!(packed(directory.path()), "a=1 b=2");
}

#[test]
fn extracting_never_replaces_the_archive_itself() {
    let directory = directory_after("mkdir d && echo 1 >d/a.vfa && echo 2 >d/b && vfar pack -o a.vfa -C d .");
    for call in ["vfar extract -f a.vfa", "vfar extract -f - <a.vfa"] {
        assert_says(&shell(directory.path(), call, 2), "a.vfa: it is the archive being extracted");
        assert_eq!(packed(directory.path()), "a.vfa=1 b=2");
        assert_eq!(fs::read(directory.path().join("b")).unwrap(), b"2\n");
    }
}

#[test]
fn the_library_keeps_the_input_even_if_its_error_is_ignored() {
    let directory = directory_after("echo precious >text && vfar pack -o a.vfa text");
    let text = directory.path().join("text");
    let archive = directory.path().join("a.vfa");
    let mut options = PackOptions::default();
    options.overwrite = true;
    let mut writer = Writer::create(&text, &options).unwrap();
    assert!(writer.add_tree(directory.path(), &["."]).is_err() && writer.finish().is_err());
    assert_eq!(fs::read(&text).unwrap(), b"precious\n");
    let error = Restore::open(&archive).unwrap().overwrite(true).recover(&archive).unwrap_err();
    assert_says(&error.to_string(), "the output is also an input");
}
