//! Receives the files of an import from Uptime Kuma. They go straight to the disk, because a database may be huge.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
};
use futures_util::StreamExt;
use multer::{Field, Multipart};
use tokio::{fs::OpenOptions, io::AsyncWriteExt, time::timeout};

use crate::{
    os::files::{self, TempFile},
    web::response::HttpError,
};

const MAX_UPLOAD_BYTES: u64 = 4 << 30;
/// How much may be read without any of it reaching a file. The parser keeps everything until it finds a boundary.
/// A proper form stays far below it, because the listener passes on 64 KiB at a time.
const MAX_BUFFERED_BYTES: usize = 8 << 20;
/// How long the sender may pause.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// What SQLite adds to the name of a database for that of its write-ahead log.
const WAL_SUFFIX: &str = "-wal";

/// What the headers of a request say about its form.
pub struct UploadHeaders {
    pub length: u64,
    boundary: String,
}

/// An uploaded database with its write-ahead log. Dropping it deletes them.
pub struct KumaUpload {
    pub database: TempFile,
    wal: TempFile,
}

impl UploadHeaders {
    pub fn of(headers: &HeaderMap) -> Result<Self, HttpError> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let boundary = multer::parse_boundary(text(header::CONTENT_TYPE))
            .map_err(|_| HttpError::bad_request("the body must be a form with files"))?;
        // The server reads no more than the stated length, unless the body is also chunked.
        let length =
            text(header::CONTENT_LENGTH).parse().ok().filter(|_| !headers.contains_key(header::TRANSFER_ENCODING));
        match length {
            Some(length @ ..=MAX_UPLOAD_BYTES) => Ok(Self { length, boundary }),
            Some(_) => Err(HttpError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the upload is larger than {} GiB; use `qu import kuma`", MAX_UPLOAD_BYTES >> 30),
            )),
            None => Err(HttpError::new(StatusCode::LENGTH_REQUIRED, "the upload must have a Content-Length")),
        }
    }
}

impl KumaUpload {
    /// Writes the form's control `database` to that file, and its control `wal` beside it.
    pub async fn receive(headers: UploadHeaders, body: Body, database: TempFile) -> Result<Self, HttpError> {
        let upload = Self { wal: database.companion(WAL_SUFFIX), database };
        let buffered = AtomicUsize::new(0);
        let chunks = body.into_data_stream().map(|chunk| match chunk {
            Ok(chunk) if buffered.fetch_add(chunk.len(), Ordering::Relaxed) <= MAX_BUFFERED_BYTES => Ok(chunk),
            _ => Err("the body is broken"),
        });
        let mut form = Multipart::new(chunks, headers.boundary);
        while let Some(field) = read(form.next_field()).await? {
            match field.name() {
                // A control in which no file was chosen is sent with an empty file name.
                _ if field.file_name() == Some("") => {}
                Some("database") => write(field, &upload.database, &buffered).await?,
                Some("wal") => write(field, &upload.wal, &buffered).await?,
                _ => return Err(HttpError::bad_request("the form has only the files `database` and `wal`")),
            }
        }
        Ok(upload)
    }
}

/// Writes a field to a file, and resets `buffered` with each part of it.
async fn write(mut field: Field<'_>, destination: &TempFile, buffered: &AtomicUsize) -> Result<(), HttpError> {
    let not_stored =
        |error| HttpError::new(StatusCode::INSUFFICIENT_STORAGE, format!("cannot store the upload: {error}"));
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(files::PRIVATE);
    let mut file = options.open(destination.path()).await.map_err(not_stored)?;
    while let Some(chunk) = read(field.chunk()).await? {
        buffered.store(0, Ordering::Relaxed);
        file.write_all(&chunk).await.map_err(not_stored)?;
    }
    file.flush().await.map_err(not_stored)
}

async fn read<T>(next: impl Future<Output = multer::Result<T>>) -> Result<T, HttpError> {
    let read = timeout(IDLE_TIMEOUT, next).await;
    let read = read.map_err(|_| HttpError::new(StatusCode::REQUEST_TIMEOUT, "the upload has stalled"))?;
    read.map_err(|_| HttpError::bad_request("the upload is cut short, or is not a form with files"))
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use futures_util::stream;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_body_that_has_no_boundary_or_stalls_is_refused_and_leaves_no_file() {
        let directory = tempfile::tempdir().unwrap();
        let endless = stream::repeat(Ok::<_, Infallible>(vec![b'x'; 1 << 20]));
        let stalled = stream::pending::<Result<Vec<u8>, Infallible>>();
        for (body, status) in [(Body::from_stream(endless), 400), (Body::from_stream(stalled), 408)] {
            let file = TempFile::write(&directory.path().join("upload"), &[], files::PRIVATE).unwrap();
            let headers = UploadHeaders { length: MAX_UPLOAD_BYTES, boundary: "b".into() };
            assert_eq!(KumaUpload::receive(headers, body, file).await.err().unwrap().status, status);
            assert_eq!(directory.path().read_dir().unwrap().count(), 0);
        }
    }
}
