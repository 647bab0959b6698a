//! Files that are uploaded through the web app.

use std::path::Path;

use super::Service;
use crate::{
    engine::state::Refusal,
    os::{
        files::{self, TempFile},
        threads::run_blocking,
    },
    resources::kuma,
    server::kuma_database,
};

/// The limit on the settings in a database of Uptime Kuma. The daemon holds them in memory while it monitors.
const MAX_UPLOADED_SETTINGS_BYTES: usize = 16 << 20;

impl Service {
    /// An empty file for an upload of at most `bytes`. It may take half of the free space, so that the store keeps some.
    pub async fn file_for_upload(&self, bytes: u64) -> Result<TempFile, Refusal> {
        if self.disk.usage().free_bytes.is_some_and(|free| bytes > free / 2) {
            return Err(Refusal::invalid("the upload would take more than half of the free space on this node's disk"));
        }
        let path = self.data_dir.join("upload");
        let created = run_blocking(move || TempFile::write(&path, &[], files::PRIVATE)).await;
        created.map_err(|error| Refusal::unavailable(error.to_string()))
    }

    pub async fn read_kuma(&self, file: &Path) -> Result<kuma::Database, Refusal> {
        let file = file.to_owned();
        let read = move || {
            kuma_database::verify_wal(&file)?;
            kuma_database::read(&file, MAX_UPLOADED_SETTINGS_BYTES)
        };
        let read = run_blocking(read).await;
        read.map_err(|error| Refusal::invalid(format!("the upload cannot be imported: {error:#}")))
    }
}
