fn main() -> std::process::ExitCode {
    vfar::run_cli()
}

/// The runtime would put /dev/null in the place of a closed standard input or output, so an archive
/// could vanish with status 0. This runs before it, and puts a directory there, on which all I/O fails.
#[used]
#[unsafe(link_section = ".init_array")]
static FILL_CLOSED_STREAMS: extern "C" fn() = {
    extern "C" fn fill() {
        for descriptor in [0, 1] {
            // SAFETY: the path is a C string, and a new descriptor takes the lowest free number.
            unsafe {
                if libc::fcntl(descriptor, libc::F_GETFD) == -1 {
                    libc::open(c"/".as_ptr(), libc::O_RDONLY);
                }
            }
        }
    }
    fill
};
