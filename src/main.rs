/// glibc keeps what a burst has freed in the arena of each thread, which made the master a third larger or more.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    quptime::run()
}
