//! An archive as a read-only file system. spec/mount.md says what each operation does.

mod ahead;
mod fuse;
mod interrupts;
mod options;
mod standby;
pub mod system;
#[cfg(test)]
mod tests;
mod volume;

pub use fuse::Mount;
pub use options::Options;
