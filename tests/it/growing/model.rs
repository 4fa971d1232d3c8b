//! Random appends, removals and compactions, against a model of the tree that they leave.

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
    /// Hard links to one file have one number.
    File(u32, Vec<u8>),
}

#[derive(Default)]
struct Model {
    nodes: BTreeMap<String, Node>,
    files_made: u32,
    story: Vec<String>,
}

fn random_path(rng: &mut Rng) -> String {
    let parts: Vec<String> = (0..rng.usize(1..4)).map(|_| rng.char('a'..'e').into()).collect();
    parts.join("/")
}

fn directories_above(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}

impl Model {
    /// Whether a file can go here without a clash, which other tests are about.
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
            self.story.push(format!("remove {path}"));
            writer.remove(&[&path]).unwrap();
            self.nodes.retain(|name, _| *name != path && !directories_above(name).any(|above| above == path));
        }
        // A large tier stays below the later ones, which absorb one another.
        if rng.u8(..6) == 0 && self.takes_file(&format!("{path}/0")) {
            self.story.push(format!("fill {path}"));
            for n in 0..rng.usize(..150) {
                self.add_file(writer, &format!("{path}/{n}"), vec![n as u8]);
            }
        }
        for _ in 0..rng.usize(..4) {
            let (path, target) = (random_path(rng), random_path(rng));
            match self.nodes.get(&target).cloned() {
                _ if !self.takes_file(&path) => {}
                Some(file @ Node::File(..)) if path != target => {
                    self.story.push(format!("link {path} to {target}"));
                    writer.add_hard_link(&path, &target).unwrap();
                    self.put(&path, file);
                }
                _ => {
                    self.story.push(format!("add {path}"));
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
        let (archive, story) = (Archive::open(path).unwrap(), &self.story);
        let mut walked: Vec<String> =
            archive.walk().map(|found| found.unwrap().0.display().to_string()).collect();
        walked.sort();
        assert!(walked.iter().eq(self.nodes.keys()), "{story:?}");
        let mut inodes = BTreeMap::new();
        for (name, node) in &self.nodes {
            let Node::File(number, bytes) = node else { continue };
            let (entry, links) =
                (archive.stat(name).unwrap(), self.nodes.values().filter(|other| *other == node));
            assert_eq!(
                (&read(&archive, name), entry.links()),
                (bytes, links.count() as u64),
                "{name}: {story:?}"
            );
            assert_eq!(inodes.entry(entry.inode()).or_insert(number), &number, "{name}: {story:?}");
        }
        assert_eq!(archive.info().unwrap().entries, self.nodes.len() as u64, "{story:?}");
        let verified = Restore::open(path).unwrap().threads(1).verify();
        assert!(verified.is_ok(), "{verified:?}: {story:?}");
    }
}

#[test]
fn any_run_of_changes_leaves_the_tree_that_it_should() {
    let seeds = std::env::var("VFAR_MODEL_SEEDS").map_or(500, |seeds| seeds.parse().unwrap()) / 10;
    for seed in 0..seeds {
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let (at, options) = (|name: &str| directory.path().join(name), blocks_of(256));
        let (mut rng, mut model, path) = (Rng::with_seed(seed), Model::default(), at("a.vfa"));
        for _ in 0..20 {
            model.story.push(format!("append (seed {seed})"));
            let mut writer = Writer::append(&path, &options).unwrap();
            model.change(&mut writer, &mut rng);
            writer.finish().unwrap();
            model.check(&path);
            if rng.u8(..15) == 0 {
                model.story.push("compact".into());
                vfar::compact(&path, &options).unwrap();
                model.check(&path);
            }
        }
        Restore::open(&path).unwrap().extract(at("by index")).unwrap();
        Restore::from_stream(&fs::read(&path).unwrap()[..], "a.vfa").extract(at("by pipe")).unwrap();
        Restore::open(&path).unwrap().recover(at("recovered")).unwrap();
        for found in [contents(&at("by index")), contents(&at("by pipe")), files_of(&at("recovered"))] {
            assert!(found == model.files(), "{:?}", model.story);
        }
        vfar::merge(at("merged"), &[&path], &Default::default()).unwrap();
        model.check(&at("merged"));
    }
}
