//! Receives the files of an import from Uptime Kuma. They go straight to the disk, because a database may be huge.

use axum::{
    extract::{
        Multipart,
        multipart::{Field, MultipartError},
    },
    http::StatusCode,
};
use tokio::{fs::OpenOptions, io::AsyncWriteExt};

use crate::{
    os::files::{self, TempFile},
    web::response::HttpError,
};

/// What SQLite adds to the name of a database for that of its write-ahead log.
const WAL_SUFFIX: &str = "-wal";

/// An uploaded database with its write-ahead log. Dropping it deletes them.
pub struct KumaUpload {
    pub database: TempFile,
    wal: TempFile,
}

impl KumaUpload {
    /// Writes the form's control `database` to that file, and its control `wal` beside it.
    pub async fn receive(mut form: Multipart, database: TempFile) -> Result<Self, HttpError> {
        let upload = Self { wal: database.companion(WAL_SUFFIX), database };
        while let Some(field) = form.next_field().await.map_err(not_received)? {
            match field.name() {
                // A control in which no file was chosen is sent with an empty file name.
                _ if field.file_name() == Some("") => {}
                Some("database") => write(field, &upload.database).await?,
                Some("wal") => write(field, &upload.wal).await?,
                _ => return Err(HttpError::bad_request("the form has only the files `database` and `wal`")),
            }
        }
        Ok(upload)
    }
}

async fn write(mut field: Field<'_>, destination: &TempFile) -> Result<(), HttpError> {
    let not_stored =
        |error| HttpError::new(StatusCode::INSUFFICIENT_STORAGE, format!("cannot store the upload: {error}"));
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(files::PRIVATE);
    let mut file = options.open(destination.path()).await.map_err(not_stored)?;
    while let Some(chunk) = field.chunk().await.map_err(not_received)? {
        file.write_all(&chunk).await.map_err(not_stored)?;
    }
    file.flush().await.map_err(not_stored)
}

fn not_received(error: MultipartError) -> HttpError {
    HttpError::new(error.status(), format!("the upload is incomplete: {}", error.body_text()))
}
