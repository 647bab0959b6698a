//! Keeps `cluster.yaml` in step with the configuration, in both directions.
//!
//! The file is replaced only while it holds bytes that are accounted for: the daemon's own, or an edit that has been
//! committed or saved aside.

use std::{
    collections::HashSet,
    convert::Infallible,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};
use tracing::info;

use super::{ConfigDocument, ConfigEdit};
use crate::{
    cluster::{Node, storage::run_blocking},
    engine::state::Mutation,
    model::{Invalid, invalid, sha256_digest, yaml},
    os::{
        clock,
        files::{self, FileError},
        random,
    },
    server::Daemon,
};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const FREE_REST: Duration = Duration::from_millis(100);
const LONGEST_REST: Duration = Duration::from_secs(5);
/// An edit is taken once the file has been still for this long.
const SETTLE: Duration = Duration::from_millis(700);
/// An edit that was made while the daemon was stopped waits this long for the cluster to come up.
const START_PATIENCE: Duration = Duration::from_secs(30);

/// Changes whenever the file does, for the price of a `stat`.
type Stamp = Option<(u64, u64, i64, i64)>;

struct Mirror<'a> {
    daemon: &'a Daemon,
    node: &'a Node,
    path: PathBuf,
    stamp: Stamp,
    read_at: Option<Instant>,
    /// The digest of the bytes that may be replaced.
    accounted: String,
    /// The version that the file shows, if it is the daemon's own.
    shown: Option<u64>,
    /// Writing is pointless until the file has been read again.
    is_held: bool,
    /// The digest of the last edit that was refused, and where it is kept.
    rejected: Option<(String, PathBuf)>,
    /// The digest of a refused edit that could not be saved aside yet, and the refusal.
    unsaved: Option<(String, Invalid)>,
    /// The version that the last edit which was taken started from, and the digests of its changes.
    taken: Option<(u64, HashSet<u64>)>,
}

impl Daemon {
    pub async fn mirror_config(&self, node: &Node) -> Infallible {
        let (path, accounted) = (self.dir.cluster_file(), String::new());
        let mut mirror = Mirror {
            daemon: self,
            node,
            path,
            stamp: None,
            read_at: None,
            accounted,
            shown: None,
            is_held: false,
            rejected: None,
            unsaved: None,
            taken: None,
        };
        let (mut changes, mut rest) = (node.replica.subscribe(), Duration::ZERO);
        loop {
            let started = clock::now();
            if mirror.step().await {
                // A large file is written once for many changes, and takes a fifth of one core at most.
                rest = ((clock::now() - started) * 4).saturating_sub(FREE_REST).min(LONGEST_REST);
                sleep(rest).await;
            }
            let version = node.replica.read().config.version;
            if mirror.is_held || mirror.shown == Some(version) || version == 0 {
                let new_version =
                    async { while node.replica.read().config.version == version && changes.changed().await.is_ok() {} };
                if timeout(node.until_tick(LOOK_EVERY), new_version).await.is_ok() && !rest.is_zero() {
                    // Rendering it would take the processor from the acknowledgement of that very change.
                    sleep(FREE_REST).await;
                }
            }
        }
    }
}

impl Mirror<'_> {
    /// Says whether it wrote the file.
    async fn step(&mut self) -> bool {
        let stamp = stamp(self.path.clone()).await;
        let now = clock::now();
        if stamp != std::mem::replace(&mut self.stamp, stamp) {
            self.read_at = Some(now + SETTLE);
        }
        if self.read_at.take_if(|due| *due <= now).is_some() {
            let read = self.read().await;
            self.is_held = read.is_err();
            self.read_at = self.is_held.then(|| clock::now() + SETTLE);
            self.daemon.notice("cluster.yaml in", read.err().map(|why| format!("{why}; it is left as it is")));
        }
        if let Some((_, kept)) = self.rejected.clone()
            && !run_blocking(move || kept.exists()).await
        {
            self.rejected = None;
            self.daemon.notice("edit", None);
        }
        let version = self.node.replica.read().config.version;
        let is_due = !self.is_held && self.shown != Some(version) && version > 0;
        if is_due {
            let written = self.write().await;
            self.is_held = !matches!(written, Ok(true));
            self.daemon.notice("cluster.yaml out", written.err().map(|why| why.to_string()));
            // A save in the same instant as ours may leave the stamp as it is.
            self.read_at.get_or_insert(clock::now() + SETTLE);
        }
        is_due
    }

    async fn write(&mut self) -> Result<bool, FileError> {
        let (document, path, accounted) =
            (ConfigDocument::of(&self.node.replica.read().config), self.path.clone(), self.accounted.clone());
        let version = document.version;
        let written = run_blocking(move || {
            let text = yaml::render_go_style(&document);
            let own = sha256_digest(text.as_bytes());
            let is_accounted =
                |file: &Path| digest_of(file).is_ok_and(|found| found.is_none_or(|found| found == accounted));
            let is_there = digest_of(&path).is_ok_and(|found| found.as_ref() == Some(&own));
            Ok((is_there || files::replace_if(&path, text.as_bytes(), is_accounted)?).then_some(own))
        });
        let Some(own) = written.await? else { return Ok(false) };
        (self.accounted, self.shown) = (own, Some(version));
        self.daemon.mirrored.send_replace(version);
        Ok(true)
    }

    async fn read(&mut self) -> Result<(), FileError> {
        let path = self.path.clone();
        let found = run_blocking(move || {
            Ok(files::read(&path, yaml::MAX_FILE_BYTES)?.map(|bytes| (sha256_digest(&bytes), bytes)))
        });
        let Some((digest, bytes)) = found.await? else {
            self.shown = None;
            return Ok(());
        };
        if digest == self.accounted || stamp(self.path.clone()).await != self.stamp {
            return Ok(());
        }
        let outcome = match self.unsaved.take().filter(|(same, _)| *same == digest) {
            Some((_, why)) => Err(why),
            None => self.take_edit(bytes.clone()).await,
        };
        match outcome {
            Ok(None) => {}
            Ok(Some(version)) => {
                info!("took an edit of cluster.yaml as version {version}");
                self.daemon.notice("edit", None);
            }
            Err(why) => {
                self.reject(&digest, bytes, &why).await.inspect_err(|_| self.unsaved = Some((digest.clone(), why)))?
            }
        }
        (self.accounted, self.shown) = (digest, None);
        Ok(())
    }

    /// The new version, or `None` if the file says nothing that its own version did not.
    async fn take_edit(&mut self, bytes: Vec<u8>) -> Result<Option<u64>, Invalid> {
        let edit = run_blocking(move || ConfigEdit::parse(&bytes)).await?;
        if edit.version > self.node.replica.read().config.version {
            self.cluster_is_up().await;
        }
        let (version, current) = (edit.version, self.node.replica.read().config.version);
        let base = self.node.replica.read().config.at_version(version).ok_or_else(|| match version > current {
            true => {
                invalid!("it names version {version}, and the cluster is at {current}; leave `version` as you found it")
            }
            false => {
                invalid!("it names version {version}, which is too old to merge; make the change in the present file")
            }
        })?;
        let compare = move || edit.diff(&base, random::uuid).map(|(diff, lines)| (diff.digests(), diff, lines));
        let (digests, diff, lines) = run_blocking(compare).await?;
        // Compared with its version, a second save from the same editor does not show what it takes back.
        if self.taken.as_ref().is_some_and(|(base, earlier)| *base == version && !digests.is_superset(earlier)) {
            return Err(invalid!(
                "an earlier edit of version {version} has been taken; reload the file, and make the change again"
            ));
        }
        if diff.is_empty() {
            return Ok(None);
        }
        self.cluster_is_up().await;
        let applied = self.node.mutate(Mutation::ReplaceConfig { base_version: version, diff }, None).await;
        let new_version = applied.map_err(|refusal| lines.explain(&refusal))?;
        self.taken = Some((version, digests));
        Ok(Some(new_version))
    }

    async fn cluster_is_up(&self) {
        while !self.node.is_ready() && self.node.uptime() < START_PATIENCE {
            sleep(LOOK_EVERY).await;
        }
    }

    async fn reject(&mut self, digest: &str, bytes: Vec<u8>, why: &Invalid) -> Result<(), FileError> {
        // A tool that puts the same file back again and again must not fill the disk.
        let earlier = self.rejected.clone().filter(|(same, _)| same == digest);
        let path = self.path.clone();
        let save = move || {
            let kept = earlier.map_or_else(|| files::unused_name(&path, "rejected"), |(_, kept)| kept);
            files::write(&kept, &bytes, files::PRIVATE).map(|()| kept)
        };
        let kept = run_blocking(save).await?;
        self.daemon.notice(
            "edit",
            Some(format!(
                "an edit of cluster.yaml was not taken: {why}. It is kept, and this warning with it, as {}",
                kept.display()
            )),
        );
        self.rejected = Some((digest.to_owned(), kept));
        Ok(())
    }
}

async fn stamp(path: PathBuf) -> Stamp {
    let file = run_blocking(move || path.metadata()).await.ok()?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

fn digest_of(path: &Path) -> Result<Option<String>, FileError> {
    Ok(files::read(path, yaml::MAX_FILE_BYTES)?.map(|bytes| sha256_digest(&bytes)))
}
