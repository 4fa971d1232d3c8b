//! Tests of archives that change over time through appends, `remove` and `compact`.

mod compact;
mod costs;
mod damage;
mod dictionaries;
mod matching;
mod model;

use std::path::Path;

use vfar::{Kind, Metadata, PackOptions, Writer};

/// Appends these files, and returns how many bytes the archive has grown by.
fn append(path: &Path, files: &[(&str, &[u8])], options: &PackOptions) -> u64 {
    let before = path.metadata().map_or(0, |meta| meta.len());
    let mut writer = Writer::append(path, options).unwrap();
    for (name, contents) in files {
        writer.add_file(name, &Metadata::new(Kind::File), *contents).unwrap();
    }
    writer.finish().unwrap().archive_bytes - before
}

/// Appends `count` small files with random names, 500 to a directory. Returns the names.
fn append_many(path: &Path, count: usize, options: &PackOptions) -> Vec<String> {
    let mut rng = fastrand::Rng::with_seed(1);
    let names: Vec<String> = (0..count).map(|n| format!("{}/{:x}", n / 500, rng.u64(..))).collect();
    append(path, &names.iter().map(|name| (&name[..], name.as_bytes())).collect::<Vec<_>>(), options);
    names
}
