//! The `pilotlight` program.

fn main() -> std::process::ExitCode {
    pilotlight::Pilotlight::new().main()
}
