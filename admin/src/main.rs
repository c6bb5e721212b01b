//! The `tomos` binary.

fn main() -> std::process::ExitCode {
    tomos::main()
}
