//! The `qu` binary. Everything else is in the library.

/// glibc's allocator keeps what a burst has freed in each thread's arena, which makes the leader use at least a third
/// more memory.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    quptime::run()
}
