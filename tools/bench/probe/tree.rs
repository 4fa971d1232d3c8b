//! The plain corpus, which every result is checked against.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::Result;

pub const PAGE: usize = 4096;

pub struct Member {
    pub path: PathBuf,
    pub len: u64,
    /// Where it starts when all the files are joined.
    start: u64,
}

/// The regular files under a directory, sorted by name.
pub struct Tree {
    root: PathBuf,
    pub files: Vec<Member>,
    pub len: u64,
}

/// One page of one file.
#[derive(Clone, Copy)]
pub struct Spot<'a> {
    pub path: &'a Path,
    pub offset: u64,
}

impl Tree {
    pub fn list(root: &str) -> Result<Tree> {
        let mut tree = Tree { root: root.into(), files: Vec::new(), len: 0 };
        for entry in walkdir::WalkDir::new(root).sort_by_file_name() {
            let entry = entry?;
            if entry.file_type().is_file() {
                let (path, len) = (entry.path().strip_prefix(root)?.to_owned(), entry.metadata()?.len());
                tree.files.push(Member { path, len, start: tree.len });
                tree.len += len;
            }
        }
        if tree.len == 0 { Err(format!("{root}: there is no text in it").into()) } else { Ok(tree) }
    }

    pub fn open(&self, path: &Path) -> Result<File> {
        Ok(File::open(self.root.join(path))?)
    }

    pub fn contents(&self, file: &Member) -> Result<Vec<u8>> {
        Ok(std::fs::read(self.root.join(&file.path))?)
    }

    fn file_at(&self, at: u64) -> &Member {
        &self.files[self.files.partition_point(|file| file.start <= at) - 1]
    }

    /// Up to `len` bytes of the joined files, from `at` on.
    pub fn joined(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        let (mut text, mut done) = (vec![0; (self.len - at).min(len as u64) as usize], 0);
        while done < text.len() {
            let file = self.file_at(at + done as u64);
            let offset = at + done as u64 - file.start;
            let piece = ((file.len - offset) as usize).min(text.len() - done);
            self.open(&file.path)?.read_exact_at(&mut text[done..done + piece], offset)?;
            done += piece;
        }
        Ok(text)
    }

    /// Random aligned pages, with each file weighted by its size.
    pub fn spots(&self, count: usize, seed: u64) -> Vec<Spot<'_>> {
        let mut random = fastrand::Rng::with_seed(seed);
        let spot = |at| {
            let file = self.file_at(at);
            Spot { path: &file.path, offset: (at - file.start) / PAGE as u64 * PAGE as u64 }
        };
        (0..count).map(|_| spot(random.u64(..self.len))).collect()
    }

    /// Fails unless these are the CRCs of those pages.
    pub fn check(&self, spots: &[Spot], sums: &[u32]) -> Result<()> {
        let mut page = [0; PAGE];
        for (&Spot { path, offset }, &sum) in spots.iter().zip(sums) {
            let len = self.open(path)?.read_at(&mut page, offset)?;
            if crc32fast::hash(&page[..len]) != sum {
                return Err(format!("{}: wrong bytes at {offset}", path.display()).into());
            }
        }
        Ok(())
    }
}
