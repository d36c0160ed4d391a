fn main() -> std::process::ExitCode {
    nvreach::main()
}
