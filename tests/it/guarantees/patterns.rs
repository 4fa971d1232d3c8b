//! Tests that a glob or a name selects only the entries that it should.

use std::fs;

use super::{assert_says, directory_after, packed};
use crate::common::{pack_bytes, run, shell};
use crate::damage::contents;

#[test]
fn exclusions_are_anchored_alike_in_trees_tars_and_extraction() {
    let directory = directory_after(
        "mkdir -p d/build d/src/build d/doc && touch d/build/x d/src/build/y d/doc/build
         tar cf t.tar -C d . && vfar pack -o all.vfa -C d .",
    );
    for (pattern, kept) in [
        ("build", ""),
        ("./build", "doc/build= src/build/y="),
        ("/build", "doc/build= src/build/y="),
        ("./bu?ld/", "doc/build= src/build/y="),
        ("build/", "doc/build="),
        ("src/build", "build/x= doc/build="),
        ("uild", "build/x= doc/build= src/build/y="),
        ("", "build/x= doc/build= src/build/y="),
    ] {
        for call in [
            "vfar pack -f -o a.vfa --exclude '{}' -C d .",
            "vfar pack -f -o a.vfa --exclude '{}' --tar t.tar",
            "vfar extract all.vfa --exclude '{}' --tar - | vfar pack -f -o a.vfa --tar -",
        ] {
            shell(directory.path(), &call.replace("{}", pattern), 0);
            assert_eq!(packed(directory.path()), kept, "{pattern:?} in {call}");
        }
    }
}

#[test]
fn the_exact_name_of_an_entry_is_not_treated_as_a_glob() {
    let directory = directory_after(
        "mkdir d && echo x1 >d/p1 && echo x2 >'d/p[1]' && echo x3 >'d/q*' && echo x4 >d/q1
         tar cf t.tar -C d p1 'p[1]' && vfar pack -o all.vfa -C d .",
    );
    let at = directory.path();
    shell(at, "vfar extract all.vfa -C out 'p[1]' 'q*'", 0);
    assert_eq!(contents(&at.join("out")).into_keys().collect::<Vec<_>>(), ["p[1]", "q*"]);
    shell(at, r#"test "$(vfar ls all.vfa 'p[1]')" = 'p[1]' && test "$(vfar ls all.vfa 'p[0-9]')" = p1"#, 0);
    shell(at, r#"test "$(vfar grep -l x all.vfa 'q*')" = 'q*'"#, 0);
    for inputs in ["-C d p1 'p[1]'", "--tar t.tar"] {
        shell(at, &format!("vfar pack -f -o a.vfa --exclude 'p[1]' {inputs}"), 0);
        assert_eq!(packed(at), "p1=x1", "{inputs}");
    }
    // From a pipe, the other member has already been skipped when the exact name appears.
    let said = shell(at, "cat t.tar | vfar pack -f -o a.vfa --exclude 'p[1]' --tar -", 4);
    assert_says(&said, "p[1] is a member's name, but has left out others as a glob");
}

#[test]
fn thousands_of_names_with_glob_characters_select_only_themselves() {
    let directory = tempfile::tempdir().unwrap();
    let names: Vec<String> = (0..20_000).map(|number| format!("d/*[{number}]")).collect();
    let files: Vec<(&str, &[u8])> = names.iter().map(|name| (&name[..], &b""[..])).collect();
    let chosen: Vec<&str> = names.iter().step_by(2).map(String::as_str).collect();
    fs::write(directory.path().join("all.vfa"), pack_bytes(&files, &Default::default())).unwrap();
    fs::write(directory.path().join("list"), chosen.join("\n")).unwrap();
    shell(directory.path(), "vfar extract all.vfa -T list --tar - | vfar pack -o a.vfa --tar -", 0);
    let found = super::files_of(&directory.path().join("a.vfa"));
    assert!(found.len() == chosen.len() && chosen.iter().all(|&name| found.contains_key(name)));
}

#[test]
fn excluding_one_hard_link_keeps_the_others() {
    let directory = directory_after(
        "mkdir d && echo text >d/a && ln d/a d/b && ln d/a d/c && tar cf t.tar -C d a b c && gzip -k t.tar",
    );
    for inputs in ["-C d .", "--tar t.tar", "--tar t.tar.gz", "--tar - <t.tar"] {
        shell(directory.path(), &format!("vfar pack -f -o a.vfa --exclude a {inputs}"), 0);
        assert_eq!(packed(directory.path()), "b=text c=text", "{inputs}");
    }
    let said = shell(directory.path(), "cat t.tar | vfar pack -f -o a.vfa --exclude a --tar -", 4);
    assert_says(&said, "b: left out, as it is a hard link to a member that was left out");
}

#[test]
fn grep_does_not_treat_the_exact_name_of_an_entry_as_a_glob() {
    let directory = tempfile::tempdir().unwrap();
    let files: [(&str, &[u8]); 3] = [("x", b"hit\n"), ("{x,y}", b"hit\n"), ("~/y", b"hit\n")];
    fs::write(directory.path().join("a.vfa"), pack_bytes(&files, &Default::default())).unwrap();
    let found = run(directory.path(), &["grep", "-l", "-g", "{x,y}", "hit", "a.vfa"], 0);
    assert_eq!(found.stdout, b"{x,y}\n");
}
