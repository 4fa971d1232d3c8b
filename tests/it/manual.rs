//! Help, manual pages and completions.

use std::path::Path;
use std::process::Command;

use crate::common::run;

fn printed(args: &[&str]) -> String {
    String::from_utf8(run(Path::new("."), args, 0).stdout).unwrap()
}

fn commands() -> Vec<String> {
    let help = printed(&["--help"]);
    let listed =
        help.lines().skip_while(|&line| line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<String> = names.filter(|&name| !matches!(name, "" | "help")).map(str::to_owned).collect();
    assert!(names.iter().any(|name| name == "pack"), "{help}");
    names
}

#[test]
fn every_command_has_an_example_in_its_help() {
    for name in commands() {
        let help = printed(&[&name, "--help"]);
        let examples = help.split_once("\nExample").map_or("", |parts| parts.1);
        assert!(examples.contains(&format!("vfar {name} ")), "{help}");
    }
}

#[test]
fn every_command_has_a_manual_page_with_its_examples() {
    let folder = tempfile::tempdir().unwrap();
    run(folder.path(), &["man", "-C", "man/man1"], 0);
    let page =
        |name: &str| std::fs::read_to_string(folder.path().join(format!("man/man1/{name}.1"))).unwrap();
    for name in commands() {
        let own = page(&format!("vfar-{name}"));
        assert!(own.contains(&format!(".TH vfar-{name} 1")) && own.contains(".SH EXAMPLE"), "{own}");
        assert!(page("vfar").contains(&format!("vfar\\-{name}(1)")));
    }
    assert_eq!(printed(&["man"]), page("vfar"));
    assert_eq!(printed(&["man", "cat"]), page("vfar-cat"));
    assert!(page("vfar-cat").contains("\\-\\-offset"));
    run(folder.path(), &["man", "nonsense"], 2);
}

#[test]
fn bash_completes_commands_and_options() {
    let complete = |words: &str, at: usize| {
        let script = format!(
            r#"eval "$("$0" completions bash)"; COMP_WORDS=(vfar {words}); COMP_CWORD={at}
            _vfar vfar "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[@]}}""#
        );
        Command::new("bash").args(["-c", &script, env!("CARGO_BIN_EXE_vfar")]).output().unwrap().stdout
    };
    assert_eq!(complete("pa", 1), b"pack\n");
    assert_eq!(complete("cat --of", 2), b"--offset\n");
}

#[test]
fn other_shells_get_every_command() {
    let commands = commands();
    for shell in ["zsh", "fish"] {
        let script = printed(&["completions", shell]);
        assert!(
            commands.iter().all(|name| script.contains(name)) && script.contains("codeword-bits"),
            "{shell}"
        );
    }
}
