//! Reads the body of a job's request. Its start is a note on a failure, or a message to log.

use std::time::Duration;

use axum::body::BodyDataStream;
use futures_util::StreamExt;
use tokio::time::timeout;

/// How much of the body is kept. A job may send its whole log, but the start is enough to say what went wrong.
pub const MAX_NOTE_BYTES: usize = 2048;
/// How long to wait for the note. The report is then recorded with as much of it as has arrived.
const NOTE_TIMEOUT: Duration = Duration::from_secs(4);
/// How long to keep reading the rest. With the timeouts for the headers and the note, it is less than the connection's.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(22);
const MAX_DISCARDED_BYTES: usize = 1 << 30;

/// Reads the start of the body.
pub async fn read_note(body: &mut BodyDataStream) -> String {
    let mut note = Vec::new();
    let read = async {
        while note.len() < MAX_NOTE_BYTES
            && let Some(Ok(chunk)) = body.next().await
        {
            note.extend(chunk);
        }
    };
    let _ = timeout(NOTE_TIMEOUT, read).await;
    String::from_utf8_lossy(&note).into()
}

/// Reads the rest of a body. Closing a connection with unread data resets it, and the job would not see the response.
pub async fn discard(mut body: BodyDataStream) {
    let read = async {
        let mut discarded = 0;
        while discarded < MAX_DISCARDED_BYTES
            && let Some(Ok(chunk)) = body.next().await
        {
            discarded += chunk.len();
        }
    };
    let _ = timeout(DISCARD_TIMEOUT, read).await;
}
