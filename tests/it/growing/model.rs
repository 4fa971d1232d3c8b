//! Random appends, removals and compactions, checked against an in-memory model of the resulting tree.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use fastrand::Rng;
use vfar::{Archive, Kind, Metadata, Restore, Writer};

use crate::common::read;
use crate::damage::{Tree, blocks_of, contents};
use crate::guarantees::files_of;

#[derive(Clone, Debug, PartialEq)]
enum Node {
    Directory,
    /// A file number, which hard links share, and the contents.
    File(u32, Vec<u8>),
}

#[derive(Default)]
struct Model {
    nodes: BTreeMap<String, Node>,
    files_made: u32,
    /// The operations so far, for the message of a failed assertion.
    history: Vec<String>,
}

fn random_path(rng: &mut Rng) -> String {
    let parts: Vec<String> = (0..rng.usize(1..4)).map(|_| rng.char('a'..'e').into()).collect();
    parts.join("/")
}

fn directories_above(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}

impl Model {
    /// Returns whether a file can be added here without a name conflict. Other tests cover conflicts.
    fn takes_file(&self, path: &str) -> bool {
        self.nodes.get(path) != Some(&Node::Directory)
            && directories_above(path).all(|above| !matches!(self.nodes.get(above), Some(Node::File(..))))
    }

    fn put(&mut self, path: &str, node: Node) {
        self.nodes.extend(directories_above(path).map(|above| (above.to_owned(), Node::Directory)));
        self.nodes.insert(path.to_owned(), node);
    }

    fn add_file(&mut self, writer: &mut Writer, path: &str, bytes: Vec<u8>) {
        writer.add_file(path, &Metadata::new(Kind::File), &bytes[..]).unwrap();
        self.files_made += 1;
        self.put(path, Node::File(self.files_made, bytes));
    }

    fn change(&mut self, writer: &mut Writer, rng: &mut Rng) {
        let path = random_path(rng);
        if rng.u8(..3) == 0 && self.nodes.contains_key(&path) {
            self.history.push(format!("remove {path}"));
            writer.remove(&[&path]).unwrap();
            self.nodes.retain(|name, _| *name != path && !directories_above(name).any(|above| above == path));
        }
        // Many files make a large tier, which stays in place while later, smaller tiers are merged.
        if rng.u8(..6) == 0 && self.takes_file(&format!("{path}/0")) {
            self.history.push(format!("fill {path}"));
            for n in 0..rng.usize(..150) {
                self.add_file(writer, &format!("{path}/{n}"), vec![n as u8]);
            }
        }
        for _ in 0..rng.usize(..4) {
            let path = random_path(rng);
            let target = random_path(rng);
            match self.nodes.get(&target).cloned() {
                _ if !self.takes_file(&path) => {}
                Some(file @ Node::File(..)) if path != target => {
                    self.history.push(format!("link {path} to {target}"));
                    writer.add_hard_link(&path, &target).unwrap();
                    self.put(&path, file);
                }
                _ => {
                    self.history.push(format!("add {path}"));
                    self.add_file(
                        writer,
                        &path,
                        format!("{}\n", rng.u8(..9)).repeat(rng.usize(..3) * 70).into(),
                    );
                }
            }
        }
    }

    fn files(&self) -> Tree {
        let file = |(path, node): (&String, &Node)| match node {
            Node::File(_, bytes) => Some((path.clone(), bytes.clone())),
            Node::Directory => None,
        };
        self.nodes.iter().filter_map(file).collect()
    }

    fn check(&self, path: &Path) {
        let archive = Archive::open(path).unwrap();
        let history = &self.history;
        let mut walked: Vec<String> =
            archive.walk().map(|found| found.unwrap().0.display().to_string()).collect();
        walked.sort();
        assert!(walked.iter().eq(self.nodes.keys()), "{history:?}");
        let mut inodes = BTreeMap::new();
        for (name, node) in &self.nodes {
            let Node::File(number, bytes) = node else { continue };
            let entry = archive.stat(name).unwrap();
            let links = self.nodes.values().filter(|other| *other == node);
            assert_eq!(
                (&read(&archive, name), entry.links()),
                (bytes, links.count() as u64),
                "{name}: {history:?}"
            );
            assert_eq!(inodes.entry(entry.inode()).or_insert(number), &number, "{name}: {history:?}");
        }
        assert_eq!(archive.info().unwrap().entries, self.nodes.len() as u64, "{history:?}");
        let verified = Restore::open(path).unwrap().threads(1).verify();
        assert!(verified.is_ok(), "{verified:?}: {history:?}");
    }
}

#[test]
fn random_appends_removals_and_compactions_match_the_model() {
    let seeds = std::env::var("VFAR_MODEL_SEEDS").map_or(500, |seeds| seeds.parse().unwrap()) / 10;
    for seed in 0..seeds {
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let at = |name: &str| directory.path().join(name);
        let options = blocks_of(256);
        let path = at("a.vfa");
        let mut rng = Rng::with_seed(seed);
        let mut model = Model::default();
        for _ in 0..20 {
            model.history.push(format!("append (seed {seed})"));
            let mut writer = Writer::append(&path, &options).unwrap();
            model.change(&mut writer, &mut rng);
            writer.finish().unwrap();
            model.check(&path);
            if rng.u8(..15) == 0 {
                model.history.push("compact".into());
                vfar::compact(&path, &options).unwrap();
                model.check(&path);
            }
        }
        Restore::open(&path).unwrap().extract(at("by index")).unwrap();
        Restore::from_stream(&fs::read(&path).unwrap()[..], "a.vfa").extract(at("by pipe")).unwrap();
        Restore::open(&path).unwrap().recover(at("recovered")).unwrap();
        for found in [contents(&at("by index")), contents(&at("by pipe")), files_of(&at("recovered"))] {
            assert!(found == model.files(), "{:?}", model.history);
        }
        vfar::merge(at("merged"), &[&path], &Default::default()).unwrap();
        model.check(&at("merged"));
    }
}
