//! The `hbs` program.

fn main() -> std::process::ExitCode {
    hbs::cli::main()
}
