//! Micro-benchmarks of the decoding kernels, on the blocks of an archive.
//!
//! `cargo run --release --features microbench --example kernels -- ARCHIVE`

use std::process::ExitCode;

fn main() -> ExitCode {
    let Some(path) = std::env::args_os().nth(1) else {
        eprintln!("usage: kernels ARCHIVE");
        return ExitCode::FAILURE;
    };
    match vfar::microbench::run(path.as_ref(), &mut std::io::stdout()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kernels: {error}");
            ExitCode::FAILURE
        }
    }
}
