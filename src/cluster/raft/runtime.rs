//! The async runtime that openraft is given, which lengthens its timeouts.

use std::time::Duration;

use openraft::{AsyncRuntime, OptionalSend};

/// Longer than a vote takes on any disk that has not stalled.
const MIN_TIMEOUT: Duration = Duration::from_secs(15);

/// The runtime `R`, with no timeout shorter than [`MIN_TIMEOUT`].
///
/// openraft waits for a vote no longer than its shortest election timeout, which must be less than the lease. A voter
/// stores its vote before it answers, so a disk slower than that could never elect anyone. openraft has no setting
/// for this, so its timeouts are lifted here, and `outbound.rs` applies the one that suits each call.
#[derive(Debug)]
pub struct LongTimeouts<R>(R);

impl<R: AsyncRuntime> AsyncRuntime for LongTimeouts<R> {
    type JoinError = R::JoinError;
    type JoinHandle<T: OptionalSend + 'static> = R::JoinHandle<T>;
    type Sleep = R::Sleep;
    type Instant = R::Instant;
    type TimeoutError = R::TimeoutError;
    type Timeout<T, F: Future<Output = T> + OptionalSend> = R::Timeout<T, F>;
    type ThreadLocalRng = R::ThreadLocalRng;
    type Mpsc = R::Mpsc;
    type Watch = R::Watch;
    type Oneshot = R::Oneshot;
    type Mutex<T: OptionalSend + 'static> = R::Mutex<T>;

    fn timeout<T, F: Future<Output = T> + OptionalSend>(duration: Duration, future: F) -> Self::Timeout<T, F> {
        R::timeout(duration.max(MIN_TIMEOUT), future)
    }

    fn timeout_at<T, F: Future<Output = T> + OptionalSend>(deadline: Self::Instant, future: F) -> Self::Timeout<T, F> {
        R::timeout_at(deadline, future)
    }

    fn spawn<F>(future: F) -> Self::JoinHandle<F::Output>
    where
        F: Future<Output: OptionalSend + 'static> + OptionalSend + 'static,
    {
        R::spawn(future)
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        R::sleep(duration)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        R::sleep_until(deadline)
    }

    fn is_panic(error: &Self::JoinError) -> bool {
        R::is_panic(error)
    }

    fn thread_rng() -> Self::ThreadLocalRng {
        R::thread_rng()
    }

    fn new(threads: usize) -> Self {
        Self(R::new(threads))
    }

    fn block_on<F: Future<Output = T>, T>(&mut self, future: F) -> T {
        self.0.block_on(future)
    }
}
