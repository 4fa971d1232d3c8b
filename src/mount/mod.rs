//! An archive as a read-only file system. spec/mount.md says what each operation does.

mod ahead;
mod fuse;
mod options;
pub mod system;
#[cfg(test)]
mod tests;
mod turns;
mod volume;

pub use fuse::Mount;
pub use options::Options;
