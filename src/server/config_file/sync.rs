//! Keeps `cluster.yaml` in step with the configuration, in both directions.
//!
//! The file is replaced only while its content is safe to lose: the daemon's own output, or an edit that has been
//! committed or saved under another name.

use std::{
    collections::HashSet,
    convert::Infallible,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tracing::info;

use super::{ConfigDocument, ConfigEdit};
use crate::{
    engine::state::{Config, Mutation},
    model::{Actor, ActorKind, Invalid, invalid, sha256_digest, yaml},
    os::{
        clock,
        files::{self, FileError},
        random,
        threads::run_blocking,
    },
    server::{local_member::LocalMember, warnings::Warnings},
};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A pause between writes that is shorter than this is skipped.
const MIN_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// An edit is read once the file has not changed for this long.
const SETTLE_DELAY: Duration = Duration::from_millis(700);
/// How long an edit that was made while the daemon was stopped waits for the cluster to come up.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(30);
const REJECTED_EDIT_TOPIC: &str = "edit";

/// The task that writes the configuration to the file, and commits edits of the file.
pub struct ConfigFileSync<'a, M> {
    member: &'a M,
    path: PathBuf,
    /// Publishes each version that is written.
    published_version: watch::Sender<u64>,
    warnings: Warnings,
    /// The file as it was at the last poll, or `None` if it was missing.
    stamp: Option<FileStamp>,
    next_read: Option<Instant>,
    /// The digest of the content that may be replaced.
    replaceable_digest: String,
    /// The version in the file, if the content is the daemon's own.
    file_version: Option<u64>,
    /// Set when writing cannot succeed until the file has been read again.
    is_write_blocked: bool,
    last_accepted: Option<AcceptedEdit>,
    last_rejected: Option<RejectedEdit>,
    /// The digest of a rejected edit that could not be saved yet, and why it was rejected.
    unsaved_rejection: Option<(String, Invalid)>,
}

/// Metadata that changes whenever the file does, so that a poll costs only a `stat`.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileStamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

struct AcceptedEdit {
    base_version: u64,
    change_digests: HashSet<u64>,
}

struct RejectedEdit {
    digest: String,
    saved_as: PathBuf,
}

impl<'a, M: LocalMember> ConfigFileSync<'a, M> {
    pub fn new(member: &'a M, path: PathBuf, published_version: watch::Sender<u64>, warnings: Warnings) -> Self {
        // An earlier run of the member may have left this warning. This run could never clear it, since it does not
        // know which saved copy it is about.
        warnings.clear(REJECTED_EDIT_TOPIC);
        Self {
            member,
            path,
            published_version,
            warnings,
            stamp: None,
            next_read: None,
            replaceable_digest: String::new(),
            file_version: None,
            is_write_blocked: false,
            last_accepted: None,
            last_rejected: None,
            unsaved_rejection: None,
        }
    }

    pub async fn run(mut self) -> Infallible {
        let mut changes = self.member.state_changes();
        let mut pause = Duration::ZERO;
        loop {
            let started = clock::now();
            if self.poll().await {
                // With this pause, a large file is written once for many changes, and takes at most a fifth of a core.
                pause = ((clock::now() - started) * 4).saturating_sub(MIN_PAUSE).min(MAX_PAUSE);
                sleep(pause).await;
            }
            let version = self.config_version();
            if self.needs_write(version) {
                continue;
            }
            let new_version = async { while self.config_version() == version && changes.changed().await.is_ok() {} };
            let has_changed = timeout(self.member.until_tick(POLL_INTERVAL), new_version).await.is_ok();
            if has_changed && !pause.is_zero() {
                // Rendering a large file right away would delay the response to the change itself.
                sleep(MIN_PAUSE).await;
            }
        }
    }

    /// Reads an edit if one has settled, and writes the file if it is out of date. Returns whether it tried to write.
    async fn poll(&mut self) -> bool {
        let stamp = FileStamp::of(self.path.clone()).await;
        let now = clock::now();
        if stamp != self.stamp {
            self.stamp = stamp;
            self.next_read = Some(now + SETTLE_DELAY);
        }
        if self.next_read.is_some_and(|due| due <= now) {
            let error = self.read().await.err();
            self.is_write_blocked = error.is_some();
            self.next_read = if error.is_some() { Some(clock::now() + SETTLE_DELAY) } else { None };
            self.warnings.update("cluster.yaml read", error.map(|error| format!("{error}; it is left as it is")));
        }
        self.forget_deleted_rejection().await;

        if !self.needs_write(self.config_version()) {
            return false;
        }
        let written = self.write().await;
        self.is_write_blocked = !matches!(written, Ok(true));
        self.warnings.update("cluster.yaml write", written.err().map(|error| error.to_string()));
        // An editor that saves in the same instant may leave the stamp unchanged, so read the file back.
        self.next_read.get_or_insert(clock::now() + SETTLE_DELAY);
        true
    }

    fn config_version(&self) -> u64 {
        self.member.state().config.version
    }

    /// Version 0 is that of a node that has not received the cluster's state yet.
    fn needs_write(&self, version: u64) -> bool {
        !self.is_write_blocked && self.file_version != Some(version) && version > 0
    }

    /// Returns false if the file has content that must not be replaced.
    async fn write(&mut self) -> Result<bool, FileError> {
        let document = ConfigDocument::of(&self.member.state().config);
        let version = document.version;
        let path = self.path.clone();
        let replaceable = self.replaceable_digest.clone();
        let Some(digest) = run_blocking(move || write_document(&path, &document, &replaceable)).await? else {
            return Ok(false);
        };
        self.replaceable_digest = digest;
        self.file_version = Some(version);
        self.published_version.send_replace(version);
        Ok(true)
    }

    /// Commits or rejects the file's content, unless it is known already. Afterwards the file may be replaced.
    async fn read(&mut self) -> Result<(), FileError> {
        let path = self.path.clone();
        let Some((digest, bytes)) = run_blocking(move || read_with_digest(&path)).await? else {
            self.file_version = None;
            return Ok(());
        };
        if digest == self.replaceable_digest {
            return Ok(());
        }
        let has_changed_again = FileStamp::of(self.path.clone()).await != self.stamp;
        if has_changed_again {
            return Ok(());
        }

        let result = match self.unsaved_rejection.take() {
            Some((rejected, error)) if rejected == digest => Err(error),
            _ => self.commit_edit(bytes.clone()).await,
        };
        match result {
            Ok(None) => {}
            Ok(Some(version)) => {
                info!(version, "applied an edit of cluster.yaml");
                self.warnings.clear(REJECTED_EDIT_TOPIC);
            }
            Err(reason) => {
                if let Err(error) = self.save_rejected(&digest, bytes, &reason).await {
                    self.unsaved_rejection = Some((digest, reason));
                    return Err(error);
                }
            }
        }
        self.replaceable_digest = digest;
        self.file_version = None;
        Ok(())
    }

    /// Returns the new version, or `None` if the file does not differ from the version that it names.
    async fn commit_edit(&mut self, bytes: Vec<u8>) -> Result<Option<u64>, Invalid> {
        let edit = run_blocking(move || ConfigEdit::parse(&bytes)).await?;
        let base_version = edit.version;
        if base_version > self.config_version() {
            self.wait_for_cluster().await;
        }
        let base = self.config_at(base_version)?;
        let compare = move || edit.diff(&base, random::uuid).map(|(diff, lines)| (diff.digests(), diff, lines));
        let (change_digests, diff, lines) = run_blocking(compare).await?;

        // A second save from the same editor is compared with the same base version. If it undoes a change of the first
        // save, the diff would not show that, so it is refused.
        if let Some(earlier) = &self.last_accepted
            && earlier.base_version == base_version
            && !change_digests.is_superset(&earlier.change_digests)
        {
            return Err(invalid!(
                "an earlier edit of version {base_version} has been applied; reload the file, and make the change again"
            ));
        }
        if diff.is_empty() {
            return Ok(None);
        }
        self.wait_for_cluster().await;
        let mutation = Mutation::ReplaceConfig { base_version, diff };
        let committed = match self.member.members().get(self.member.raft_id()) {
            Some(own) => {
                self.member.commit_as(mutation, Actor::new(ActorKind::System, "cluster.yaml", &own.node_id)).await
            }
            None => self.member.commit(mutation).await,
        };
        let version = committed.map_err(|refusal| lines.explain(&refusal))?;
        self.last_accepted = Some(AcceptedEdit { base_version, change_digests });
        Ok(Some(version))
    }

    /// The configuration that an edit started from.
    fn config_at(&self, version: u64) -> Result<Config, Invalid> {
        let state = self.member.state();
        let current = state.config.version;
        state.config.at_version(version).ok_or_else(|| {
            if version > current {
                invalid!("it names version {version}, but the cluster is at {current}; do not change `version`")
            } else {
                invalid!("it names version {version}, which is too old to merge; make the change in the current file")
            }
        })
    }

    async fn wait_for_cluster(&self) {
        while !self.member.is_ready() && self.member.uptime() < STARTUP_TIMEOUT {
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Saves a rejected edit under another name, and warns of it.
    async fn save_rejected(&mut self, digest: &str, bytes: Vec<u8>, reason: &Invalid) -> Result<(), FileError> {
        // A tool that restores the same content again and again must not fill the disk with copies.
        let earlier_copy = match &self.last_rejected {
            Some(rejected) if rejected.digest == digest => Some(rejected.saved_as.clone()),
            _ => None,
        };
        let path = self.path.clone();
        let save = move || {
            let copy = earlier_copy.unwrap_or_else(|| files::unused_name(&path, "rejected"));
            files::write(&copy, &bytes, files::PRIVATE).map(|()| copy)
        };
        let saved_as = run_blocking(save).await?;
        let warning = format!(
            "an edit of cluster.yaml was rejected: {reason}. It is saved as {}; delete that file to clear this warning",
            saved_as.display()
        );
        self.warnings.set(REJECTED_EDIT_TOPIC, warning);
        self.last_rejected = Some(RejectedEdit { digest: digest.to_owned(), saved_as });
        Ok(())
    }

    /// Clears the warning of a rejected edit once its copy has been deleted.
    async fn forget_deleted_rejection(&mut self) {
        let Some(rejected) = &self.last_rejected else { return };
        let copy = rejected.saved_as.clone();
        if !run_blocking(move || copy.exists()).await {
            self.last_rejected = None;
            self.warnings.clear(REJECTED_EDIT_TOPIC);
        }
    }
}

impl FileStamp {
    async fn of(path: PathBuf) -> Option<Self> {
        let file = run_blocking(move || path.metadata()).await.ok()?;
        Some(Self { inode: file.ino(), size: file.len(), changed: (file.ctime(), file.ctime_nsec()) })
    }
}

/// Writes `document` if the file is missing or has the digest `replaceable`. Returns the digest of the new content, or
/// `None` if the file holds something else.
fn write_document(path: &Path, document: &ConfigDocument, replaceable: &str) -> Result<Option<String>, FileError> {
    let text = yaml::render_go_style(document);
    let digest = sha256_digest(text.as_bytes());
    let is_up_to_date = matches!(read_with_digest(path), Ok(Some((found, _))) if found == digest);
    let is_replaceable = |path: &Path| match read_with_digest(path) {
        Ok(Some((found, _))) => found == replaceable,
        Ok(None) => true,
        Err(_) => false,
    };
    if is_up_to_date || files::replace_if(path, text.as_bytes(), is_replaceable)? { Ok(Some(digest)) } else { Ok(None) }
}

fn read_with_digest(path: &Path) -> Result<Option<(String, Vec<u8>)>, FileError> {
    Ok(files::read(path, yaml::MAX_FILE_BYTES)?.map(|bytes| (sha256_digest(&bytes), bytes)))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tokio::time::advance;

    use super::*;
    use crate::server::{
        fixtures::{FakeMember, temp_data_dir},
        settings::DataDir,
    };

    type Task<'a> = ConfigFileSync<'a, FakeMember>;

    /// A task that has written a configuration with the check `shop`.
    async fn started<'a>(member: &'a FakeMember, dir: &DataDir) -> Task<'a> {
        member.add_check("shop");
        let mut task = ConfigFileSync::new(member, dir.cluster_file(), watch::Sender::new(0), Warnings::default());
        settle(&mut task).await;
        task
    }

    async fn settle(task: &mut Task<'_>) {
        task.poll().await;
        advance(SETTLE_DELAY).await;
        task.poll().await;
    }

    fn content(task: &Task<'_>) -> String {
        fs::read_to_string(&task.path).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_is_written_and_its_version_published() {
        let (_temp, dir) = temp_data_dir();
        let member = FakeMember::new();
        let mut task = started(&member, &dir).await;
        member.add_check("blog");
        assert!(task.poll().await);
        assert!(content(&task).contains("name: blog"));
        assert_eq!(*task.published_version.borrow(), task.config_version());
        assert!(!task.poll().await);
    }

    #[tokio::test(start_paused = true)]
    async fn an_edit_is_not_overwritten_by_a_concurrent_change_but_merged_with_it() {
        let (_temp, dir) = temp_data_dir();
        let member = FakeMember::new();
        let mut task = started(&member, &dir).await;
        let edited = content(&task).replace("name: shop", "name: store");
        fs::write(&task.path, &edited).unwrap();
        member.add_check("blog");
        task.poll().await;
        assert_eq!(content(&task), edited);

        settle(&mut task).await;
        assert!(member.state().config.checks.find("store").is_some());
        assert!(content(&task).contains("name: store") && content(&task).contains("name: blog"));
    }

    #[tokio::test(start_paused = true)]
    async fn an_invalid_edit_is_saved_once_and_warned_of_until_its_copy_is_deleted() {
        let (temp, dir) = temp_data_dir();
        let member = FakeMember::new();
        let mut task = started(&member, &dir).await;
        let original = content(&task);
        for _ in 0..2 {
            fs::write(&task.path, "checks: [").unwrap();
            settle(&mut task).await;
            assert_eq!(content(&task), original);
        }
        let copy = task.last_rejected.as_ref().unwrap().saved_as.clone();
        assert_eq!(fs::read_to_string(&copy).unwrap(), "checks: [");
        assert_eq!(temp.path().read_dir().unwrap().count(), 2);
        assert!(task.warnings.messages()[0].starts_with("an edit of cluster.yaml was rejected"));

        fs::remove_file(copy).unwrap();
        task.poll().await;
        assert!(task.warnings.messages().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn the_warning_of_a_rejected_edit_does_not_outlive_a_restart_of_the_member() {
        let (_temp, dir) = temp_data_dir();
        let member = FakeMember::new();
        let mut task = started(&member, &dir).await;
        fs::write(&task.path, "checks: [").unwrap();
        settle(&mut task).await;
        assert_eq!(task.warnings.messages().len(), 1);

        let restarted = ConfigFileSync::new(&member, dir.cluster_file(), watch::Sender::new(0), task.warnings.clone());
        assert!(restarted.warnings.messages().is_empty());
    }
}
