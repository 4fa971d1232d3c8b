//! The uncompressed corpus, which every result is checked against.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::Result;

pub const PAGE: usize = 4096;

pub struct Member {
    pub path: PathBuf,
    pub len: u64,
    /// The file's offset in the concatenation of all files.
    start: u64,
}

/// The regular files under a directory, sorted by name.
pub struct Tree {
    root: PathBuf,
    pub files: Vec<Member>,
    pub len: u64,
}

/// The location of one 4 KiB page in a file.
#[derive(Clone, Copy)]
pub struct PageLocation<'a> {
    pub path: &'a Path,
    pub offset: u64,
}

impl Tree {
    pub fn list(root: &str) -> Result<Tree> {
        let mut tree = Tree { root: root.into(), files: Vec::new(), len: 0 };
        for entry in walkdir::WalkDir::new(root).sort_by_file_name() {
            let entry = entry?;
            if entry.file_type().is_file() {
                let path = entry.path().strip_prefix(root)?.to_owned();
                let len = entry.metadata()?.len();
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

    /// Returns up to `len` bytes from offset `at` in the concatenation of all files.
    pub fn joined(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        let mut text = vec![0; (self.len - at).min(len as u64) as usize];
        let mut done = 0;
        while done < text.len() {
            let file = self.file_at(at + done as u64);
            let offset = at + done as u64 - file.start;
            let piece = ((file.len - offset) as usize).min(text.len() - done);
            self.open(&file.path)?.read_exact_at(&mut text[done..done + piece], offset)?;
            done += piece;
        }
        Ok(text)
    }

    /// Returns random aligned pages, choosing each file in proportion to its size.
    pub fn random_pages(&self, count: usize, seed: u64) -> Vec<PageLocation<'_>> {
        let mut random = fastrand::Rng::with_seed(seed);
        let page_at = |at| {
            let file = self.file_at(at);
            PageLocation { path: &file.path, offset: (at - file.start) / PAGE as u64 * PAGE as u64 }
        };
        (0..count).map(|_| page_at(random.u64(..self.len))).collect()
    }

    /// Fails unless `sums` are the CRCs of these pages.
    pub fn check(&self, pages: &[PageLocation], sums: &[u32]) -> Result<()> {
        let mut page = [0; PAGE];
        for (&PageLocation { path, offset }, &sum) in pages.iter().zip(sums) {
            let len = self.open(path)?.read_at(&mut page, offset)?;
            if crc32fast::hash(&page[..len]) != sum {
                return Err(format!("{}: wrong bytes at {offset}", path.display()).into());
            }
        }
        Ok(())
    }
}
