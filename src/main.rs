fn main() -> std::process::ExitCode {
    quptime::run()
}
