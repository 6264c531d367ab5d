fn main() -> std::process::ExitCode {
    dgw::cli::main()
}
