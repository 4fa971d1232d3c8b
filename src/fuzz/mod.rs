//! The bodies of the fuzz targets in tools/fuzz. They are in the crate to reach its private parsers, and are
//! exported only under `cargo fuzz`.
//!
//! Each function takes any bytes, and panics if a guarantee is broken. spec/testing.md gives the format of
//! each one's input.

mod archive;
mod block;
mod input;
mod metadata;

pub use self::archive::archive;
pub use self::block::{block, dictionary};
pub use self::input::input;
pub use self::metadata::metadata;

#[cfg(test)]
mod tests {
    use std::process::Command;

    #[test]
    fn every_seed_and_every_find_passes_its_target() {
        let (root, seeds) = (std::path::Path::new(env!("CARGO_MANIFEST_DIR")), tempfile::tempdir().unwrap());
        let made =
            Command::new("python3").arg(root.join("tools/fixtures")).arg("seeds").arg(seeds.path()).status();
        assert!(made.expect("this test needs python3").success());
        let targets = [super::archive, super::block, super::dictionary, super::metadata, super::input];
        for (name, target) in ["archive", "block", "dictionary", "metadata", "input"].into_iter().zip(targets)
        {
            for seed in std::fs::read_dir(seeds.path().join(name)).unwrap() {
                let path = seed.unwrap().path();
                println!("{}", path.display());
                target(&std::fs::read(path).unwrap());
            }
        }
    }
}
