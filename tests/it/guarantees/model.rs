//! Packs random trees, tars and single files with clashing names, and compares the result with a model of
//! what a user expects.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use fastrand::Rng;
use tar::EntryType;
use vfar::{Kind, Metadata, Restore, Writer};

use super::files_of;
use crate::damage::{blocks_of, contents};
use crate::tar::{member, tar_of};
use crate::trees::COMPRESSORS;

const NAMES: [&str; 12] = ["a", "b", "c", "d", "a/a", "a/b", "a/b/c", "b/a", "c/b", "a.gz", "d.gz", "a/b.gz"];
/// Prefixes for the paths of tar members. "" and "./" name the same file, and "/" and "../" each name
/// another.
const PREFIXES: [&str; 6] = ["", "./", "", "./", "/", "../"];
/// A link target that no tar program follows.
const NOWHERE: &str = "../nowhere";

type Files = BTreeMap<String, Vec<u8>>;

/// One writer, and a record of everything that it has been given.
struct Run<'r> {
    rng: &'r mut Rng,
    /// The names to choose from. Fewer names give more clashes.
    names: Vec<&'static str>,
    decompress: bool,
    exclude: Option<&'static str>,
    /// Each regular file that was given, under its expected name.
    expected: Vec<(String, Vec<u8>)>,
    /// The names of all inputs other than directories. These may replace what an earlier run stored.
    named: Vec<String>,
    /// Every version of every file that was given, including those that were replaced later.
    offered: Vec<(String, Vec<u8>)>,
    failed_calls: u64,
    story: Vec<String>,
}

impl Run<'_> {
    fn name(&mut self) -> &'static str {
        self.rng.choice(&self.names).unwrap()
    }

    /// Returns random contents, from a set that is small enough for some files to be identical.
    fn bytes_for(&mut self, name: &str) -> Vec<u8> {
        let text = format!("{}\n", self.rng.u8(..4)).repeat(self.rng.usize(..2) * 999 + 1).into_bytes();
        if name.ends_with(".gz") { COMPRESSORS[0].1(&text) } else { text }
    }

    fn is_excluded(&self, name: &str) -> bool {
        let parts: Vec<&str> = name.split('/').collect();
        match self.exclude {
            Some("./b") => parts[0] == "b",
            Some("b/") => parts[..parts.len() - 1].contains(&"b"),
            Some(anywhere) => parts.contains(&anywhere),
            None => false,
        }
    }

    /// Records an entry of a tree or a tar. If it is a regular file, returns the file expected in the
    /// archive.
    fn offer(&mut self, name: &str, bytes: Option<&[u8]>) -> Option<(String, Vec<u8>)> {
        if self.is_excluded(name) {
            return None;
        }
        self.named.push(name.to_owned());
        let mut file = (name.to_owned(), bytes?.to_vec());
        self.offered.push(file.clone());
        if let Some(plain) = name.strip_suffix(".gz").filter(|_| self.decompress) {
            let text = std::io::read_to_string(flate2::read::GzDecoder::new(&file.1[..])).unwrap();
            file = (plain.to_owned(), text.into_bytes());
            self.named.push(plain.to_owned());
            self.offered.extend([file.clone(), (name.to_owned(), file.1.clone())]);
        }
        Some(file)
    }

    fn add_tree(&mut self, writer: &mut Writer) -> vfar::Result<()> {
        let directory = tempfile::tempdir().unwrap();
        let mut inputs = Vec::new();
        for _ in 0..self.rng.usize(1..4) {
            let name = self.name();
            let path = directory.path().join(name);
            if path.symlink_metadata().is_ok() || fs::create_dir_all(path.parent().unwrap()).is_err() {
                continue;
            }
            let is_alike = |other: &&str| other.ends_with(".gz") == name.ends_with(".gz");
            let other = inputs.iter().copied().find(is_alike).map(|other| directory.path().join(other));
            match (self.rng.u8(..8), other.filter(|other| other.is_file())) {
                (0, _) => fs::create_dir(path).unwrap(),
                (1, _) => symlink(NOWHERE, path).unwrap(),
                (2 | 3, Some(other)) => fs::hard_link(other, path).unwrap(),
                _ => fs::write(path, self.bytes_for(name)).unwrap(),
            }
            inputs.push(name);
        }
        for entry in walkdir::WalkDir::new(&directory).into_iter().map(Result::unwrap) {
            let name = entry.path().strip_prefix(&directory).unwrap().to_str().unwrap();
            self.story.push(format!("  tree: {name} {:?}", entry.metadata().unwrap().file_type()));
            if !entry.file_type().is_dir() {
                let file = self.offer(name, fs::read(entry.path()).ok().as_deref());
                self.expected.extend(file);
            }
        }
        writer.add_tree(&directory, if self.rng.bool() { &inputs[..] } else { &["."] })
    }

    fn add_tar(&mut self, writer: &mut Writer) -> vfar::Result<()> {
        // The last version of each file, by the path that a tar program would extract it to.
        let (mut members, mut last) = (Vec::new(), BTreeMap::<(&str, &str), Option<Vec<u8>>>::new());
        for _ in 0..self.rng.usize(1..5) {
            let prefix = self.rng.choice(PREFIXES).unwrap();
            let name = self.name();
            let place = (if prefix == "./" { "" } else { prefix }, name);
            let path = format!("{prefix}{name}");
            let is_alike = |other: &str| other.ends_with(".gz") == name.ends_with(".gz");
            let other =
                last.iter().find(|(other, bytes)| **other != place && is_alike(other.1) && bytes.is_some());
            let other = other.map(|(other, bytes)| (format!("{}{}", other.0, other.1), bytes.clone()));
            let (kind, link, bytes) = match (self.rng.u8(..8), other) {
                (0, _) => (EntryType::Directory, String::new(), None),
                (1, _) => (EntryType::Symlink, NOWHERE.into(), None),
                (2 | 3, Some((other, bytes))) => (EntryType::Link, other, bytes),
                _ => (EntryType::Regular, String::new(), Some(self.bytes_for(name))),
            };
            self.story.push(format!("  tar: {path} {kind:?} {link}"));
            let data = bytes.as_deref().filter(|_| kind == EntryType::Regular);
            members.push(member(kind, &path, &link, data.unwrap_or_default()));
            if kind != EntryType::Directory {
                self.offer(name, bytes.as_deref());
                last.insert(place, bytes);
            }
        }
        for ((_, name), bytes) in last {
            let file = self.offer(name, bytes.as_deref());
            self.expected.extend(file);
        }
        writer.add_tar(&tar_of(&members)[..], "t.tar")
    }

    fn add_entry(&mut self, writer: &mut Writer) -> vfar::Result<()> {
        let name = self.name();
        let kind = self.rng.choice([Kind::Directory, Kind::Symlink, Kind::File, Kind::File]).unwrap();
        let mut meta = Metadata::new(kind);
        meta.target = NOWHERE.into();
        meta.uid = if self.rng.bool() { 0 } else { 1234 };
        self.story.push(format!("  call: {name} {kind:?}"));
        if kind != Kind::Directory {
            self.named.push(name.to_owned());
        }
        if kind != Kind::File {
            return writer.add(name, &meta);
        }
        let bytes = self.bytes_for(name);
        self.expected.push((name.to_owned(), bytes.clone()));
        self.offered.push((name.to_owned(), bytes.clone()));
        writer.add_file(name, &meta, &bytes[..])
    }
}

/// Appends random inputs to an archive that holds `before`. Returns its files, and whether there were no
/// warnings.
fn append_and_check(rng: &mut Rng, path: &Path, before: &Files, seed: u64) -> (Files, bool) {
    let decompress = rng.bool();
    let exclude = rng.choice([None, None, Some("./b"), Some("b/"), Some("a")]).unwrap();
    let mut options = blocks_of(4096);
    options.decompress = decompress;
    options.exclude = exclude.iter().map(Into::into).collect();
    let story =
        vec![format!("seed {seed}, over {:?}, decompress {decompress}, exclude {exclude:?}", before.keys())];
    let (expected, named, offered) = Default::default();
    let count = rng.usize(2..=NAMES.len());
    let names = rng.choose_multiple(NAMES, count);
    let mut run = Run { rng, names, decompress, exclude, expected, named, offered, failed_calls: 0, story };
    let mut writer = Writer::append(path, &options).unwrap();
    for _ in 0..run.rng.usize(1..4) {
        let added = match run.rng.u8(..3) {
            0 => run.add_tree(&mut writer),
            1 => run.add_tar(&mut writer),
            _ => run.add_entry(&mut writer),
        };
        run.story.push(format!("gives {added:?}"));
        run.failed_calls += u64::from(added.is_err());
    }
    let went_well = writer.finish().unwrap().warnings + run.failed_calls == 0;
    let after = files_of(path);
    let story = run.story.join("\n");
    for (name, bytes) in before.iter().filter(|(name, _)| !run.named.contains(name)) {
        assert!(after.get(name) == Some(bytes), "{name} was harmed, though nothing had its name\n{story}");
    }
    for (name, bytes) in &after {
        let is_own = before.get(name) == Some(bytes) || run.offered.contains(&(name.clone(), bytes.clone()));
        assert!(is_own, "{name} has the bytes of another file\n{story}");
    }
    for (name, bytes) in run.expected.iter().filter(|_| went_well) {
        assert!(after.get(name) == Some(bytes), "{name} was lost in silence\n{story}");
    }
    (after, went_well)
}

fn check_readers_agree(path: &Path, files: &Files, seed: u64) {
    let out = tempfile::tempdir().unwrap();
    let bytes = fs::read(path).unwrap();
    Restore::open(path).unwrap().threads(1).verify().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    Restore::from_stream(&bytes[..], "pipe").threads(1).extract(&out).unwrap();
    assert!(contents(out.path()) == *files, "seed {seed}");
}

#[test]
fn without_a_warning_every_file_that_was_named_is_there() {
    let seeds = std::env::var("VFAR_MODEL_SEEDS").map_or(500, |seeds| seeds.parse().unwrap());
    let mut runs = 0;
    let mut good_runs = 0;
    let mut merges = 0;
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let directory = tempfile::tempdir().unwrap();
        let parts = ["1.vfa", "2.vfa"].map(|name| directory.path().join(name));
        let merged = directory.path().join("a.vfa");
        let mut in_parts = Vec::new();
        for part in &parts {
            let mut files = Files::new();
            for _ in 0..rng.usize(1..4) {
                let went_well;
                (files, went_well) = append_and_check(&mut rng, part, &files, seed);
                runs += 1;
                good_runs += u64::from(went_well);
            }
            check_readers_agree(part, &files, seed);
            in_parts.extend(files);
        }
        if vfar::merge(&merged, &parts, &Default::default()).is_ok() {
            let files = files_of(&merged);
            in_parts.sort();
            assert!(files.clone().into_iter().eq(in_parts), "seed {seed}");
            check_readers_agree(&merged, &files, seed);
            merges += 1;
        }
    }
    // Check that enough runs had no warning, since a writer that always warned would pass the test trivially.
    assert!(
        good_runs * 4 > runs && good_runs * 4 < runs * 3 && merges * 20 > seeds,
        "{good_runs} of {runs}, {merges}"
    );
}
