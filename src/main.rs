fn main() -> std::process::ExitCode {
    vfar::run_cli()
}
