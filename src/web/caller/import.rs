//! An import from Uptime Kuma. It takes an admin of the whole cluster, because the node stores and opens the file.

use std::path::Path;

use axum::http::StatusCode;
use jiff::Timestamp;

use super::Caller;
use crate::{
    model::Role,
    os::{files::TempFile, threads::run_blocking},
    protocol::control::ApplyItems,
    resources::kuma,
    web::{Service, response::HttpError},
};

/// What an import has done.
pub struct Imported {
    /// How much it has added, as in `3 checks and 1 alert`.
    pub counts: String,
    /// The items that it has added. Each is as in `check shop`.
    pub added: Vec<String>,
    /// The items that it has left as they were, because their names were taken.
    pub kept: Vec<String>,
    /// What could not be converted, or needs a look for another reason.
    pub problems: Vec<String>,
    /// Differences that need no action.
    pub notes: Vec<String>,
}

impl<S: Service> Caller<S> {
    pub fn require_cluster_admin(&self) -> Result<(), HttpError> {
        self.require(Role::Admin)?;
        if !self.scope(Role::Admin).is_all() {
            return Err(HttpError::forbidden("this needs the role admin for all namespaces"));
        }
        Ok(())
    }

    pub async fn file_for_upload(&self, bytes: u64) -> Result<TempFile, HttpError> {
        self.require_cluster_admin()?;
        let file = self.service.file_for_upload(bytes).await;
        file.map_err(|refusal| HttpError::refused(StatusCode::INSUFFICIENT_STORAGE, refusal))
    }

    /// Adds the items of a database in one commit. It replaces nothing, so it is safe to repeat.
    pub async fn import_kuma(&self, file: &Path) -> Result<Imported, HttpError> {
        self.require_cluster_admin()?;
        let database = self.service.read_kuma(file).await;
        let database = database.map_err(|refusal| HttpError::refused(StatusCode::BAD_REQUEST, refusal))?;
        let converted = run_blocking(move || kuma::from_kuma(&database, &|_| None, Timestamp::now())).await;
        let mut conversion = converted.map_err(HttpError::bad_request)?;

        let config = self.copy_config()?;
        let kept = conversion.drop_existing(&config);
        conversion.drop_page_conflicts(&config, |page| self.options().allow_host_of(page));
        let counts = conversion.counts();
        let applied =
            self.apply_to(&config, ApplyItems { items: conversion.items, prune: false, dry_run: false }).await?;
        let added = applied.changes.iter().map(|change| change.trim_start_matches("+ ").to_owned()).collect();
        let report = conversion.report;
        Ok(Imported { counts, added, kept, problems: report.problems().to_vec(), notes: report.notes() })
    }
}
