//! Non-blocking standard output and standard error, so that a stuck log reader cannot stall a long-running command.
//!
//! After [`start`], each has a bounded queue and a thread that writes it. A full queue drops its oldest lines, so that
//! the reason for an exit survives. tracing-appender does not fit: it drops the newest lines, and its guard prints
//! when the output is stuck.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    collections::VecDeque,
    fs::File,
    io::{self, ErrorKind, Write},
    os::fd::AsFd,
    panic::PanicHookInfo,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tracing::error;

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// At exit, flushing is abandoned if the stream accepts no line for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest that flushing one stream may delay the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);
/// How often dropped lines are reported to a reader that never catches up.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);
const WOULD_BLOCK_PAUSE: Duration = Duration::from_millis(10);

static STDOUT: OnceLock<Arc<Stream>> = OnceLock::new();
static STDERR: OnceLock<Arc<Stream>> = OnceLock::new();

/// Makes [`stdout`] and [`stderr`] queue their lines, and sends panics to the log.
pub fn start() -> io::Result<()> {
    for (slot, name, descriptor) in
        [(&STDOUT, "stdout", io::stdout().as_fd()), (&STDERR, "stderr", io::stderr().as_fd())]
    {
        // A copy of the descriptor, so that a stuck write holds none of the standard library's locks.
        let sink = File::from(descriptor.try_clone_to_owned()?);
        let report = move |count| error!(stream = %name, count, "dropped log lines that could not be written");
        let _ = slot.set(Stream::start(name, sink, report)?);
    }
    std::panic::set_hook(Box::new(log_panic));
    Ok(())
}

fn log_panic(panic: &PanicHookInfo<'_>) {
    let backtrace = Backtrace::capture();
    let is_captured = backtrace.status() == BacktraceStatus::Captured;
    error!(
        location = panic.location().map(tracing::field::display),
        reason = panic.payload_as_str(),
        backtrace = is_captured.then(|| tracing::field::display(backtrace)),
        "a thread panicked"
    );
}

/// A writer for one line of standard output.
pub fn stdout() -> Box<dyn Write> {
    match STDOUT.get() {
        Some(stream) => stream.line(),
        None => Box::new(io::stdout()),
    }
}

/// A writer for one line of standard error.
pub fn stderr() -> Box<dyn Write> {
    match STDERR.get() {
        Some(stream) => stream.line(),
        None => Box::new(io::stderr()),
    }
}

/// How many lines the two streams have dropped, or failed to write.
pub fn dropped_lines() -> u64 {
    streams().map(|stream| stream.queue.lock().dropped).sum()
}

/// The started streams. Standard output comes first, because its losses are reported on standard error.
fn streams() -> impl Iterator<Item = &'static Arc<Stream>> {
    [&STDOUT, &STDERR].into_iter().filter_map(OnceLock::get)
}

/// A guard that waits, when it is dropped, for the queued lines to be written.
pub struct FlushOnDrop;

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        for stream in streams() {
            stream.flush();
        }
    }
}

/// The queue of one output, shared with the thread that writes it.
#[derive(Default)]
struct Stream {
    queue: Mutex<Queue>,
    line_queued: Condvar,
    line_written: Condvar,
}

/// The lines that wait to be written.
#[derive(Default)]
struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// The total size of `lines`.
    bytes: usize,
    /// Whether the thread has taken a line that it has not finished writing.
    is_writing: bool,
    dropped: u64,
}

impl Queue {
    fn pop(&mut self) -> Option<Vec<u8>> {
        let line = self.lines.pop_front()?;
        self.bytes -= line.len();
        Some(line)
    }
}

impl Stream {
    /// Starts the writing thread. `report` gets the number of newly dropped lines, once `sink` accepts lines again.
    fn start(
        name: &str,
        sink: impl Write + Send + 'static,
        report: impl Fn(u64) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let stream = Arc::new(Self::default());
        let shared = stream.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || shared.write_lines(Blocking(sink), report))?;
        Ok(stream)
    }

    fn line(self: &Arc<Self>) -> Box<dyn Write> {
        Box::new(Line { stream: self.clone(), text: Vec::new() })
    }

    fn push(&self, line: Vec<u8>) {
        let mut queue = self.queue.lock();
        while queue.bytes + line.len() > MAX_QUEUED_BYTES && queue.pop().is_some() {
            queue.dropped += 1;
        }
        queue.bytes += line.len();
        queue.lines.push_back(line);
        self.line_queued.notify_one();
    }

    fn write_lines(&self, mut sink: impl Write, report: impl Fn(u64)) {
        let mut reported = 0;
        let mut next_report = Instant::now();
        loop {
            let is_written = sink.write_all(&self.next_line()).is_ok();
            let mut queue = self.queue.lock();
            if !is_written {
                queue.dropped += 1;
            }
            let unreported = queue.dropped - reported;
            let has_caught_up = queue.lines.is_empty();
            // The report is a log line, which needs the lock.
            drop(queue);
            if is_written && unreported > 0 && (has_caught_up || Instant::now() >= next_report) {
                report(unreported);
                reported += unreported;
                next_report = Instant::now() + REPORT_INTERVAL;
            }
        }
    }

    /// Marks the previous line as written, and waits for another.
    fn next_line(&self) -> Vec<u8> {
        let mut queue = self.queue.lock();
        queue.is_writing = false;
        self.line_written.notify_all();
        loop {
            if let Some(line) = queue.pop() {
                queue.is_writing = true;
                return line;
            }
            self.line_queued.wait(&mut queue);
        }
    }

    fn flush(&self) {
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        let mut queue = self.queue.lock();
        while (queue.is_writing || !queue.lines.is_empty()) && Instant::now() < deadline {
            if self.line_written.wait_for(&mut queue, STALL_TIMEOUT).timed_out() {
                return;
            }
        }
    }
}

/// The text of one line, which is queued whole when this is dropped.
struct Line {
    stream: Arc<Stream>,
    text: Vec<u8>,
}

impl Write for Line {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.text.write(text)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.stream.push(std::mem::take(&mut self.text));
    }
}

/// A writer that waits even if the parent process has made its descriptor non-blocking, so that no line is torn.
struct Blocking<W>(W);

impl<W: Write> Write for Blocking<W> {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        loop {
            match self.0.write(text) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::sleep(WOULD_BLOCK_PAUSE),
                result => return result,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader},
        os::unix::net::UnixStream,
        sync::mpsc,
    };

    use super::*;

    #[test]
    fn a_stuck_reader_gets_the_latest_lines_whole_and_a_count_of_the_rest() {
        const LINES: u64 = 5000;
        for is_nonblocking in [false, true] {
            let (sink, reader) = UnixStream::pair().unwrap();
            sink.set_nonblocking(is_nonblocking).unwrap();
            let (report, reports) = mpsc::channel();
            let stream = Stream::start("test", sink, move |count| report.send(count).unwrap()).unwrap();
            for number in 1..=LINES {
                writeln!(stream.line(), "{number:1000}").unwrap();
            }
            stream.flush();
            assert!(stream.queue.lock().bytes <= MAX_QUEUED_BYTES);

            let numbers = BufReader::new(reader).lines().map(|line| line.unwrap().trim().parse::<u64>().unwrap());
            let before_last: Vec<u64> = numbers.take_while(|number| *number != LINES).collect();
            let dropped = LINES - 1 - before_last.len() as u64;
            assert!(before_last.is_sorted() && dropped > 0);
            assert_eq!(stream.queue.lock().dropped, dropped);
            let mut reported = 0;
            while reported < dropped {
                reported += reports.recv_timeout(Duration::from_secs(60)).unwrap();
            }
            assert_eq!(reported, dropped);
        }
    }

    #[test]
    fn a_line_that_cannot_be_written_counts_as_dropped() {
        let (sink, reader) = UnixStream::pair().unwrap();
        reader.shutdown(std::net::Shutdown::Both).unwrap();
        let stream = Stream::start("test", sink, |_| panic!("nothing can be reported")).unwrap();
        writeln!(stream.line(), "lost").unwrap();
        let mut queue = stream.queue.lock();
        stream.line_written.wait_while_for(&mut queue, |queue| queue.dropped == 0, Duration::from_secs(60));
        assert_eq!(queue.dropped, 1);
    }
}
