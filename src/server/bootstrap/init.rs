//! Founding a cluster, and what becomes of a `cluster.yaml` that was there before it.

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::{
    cluster::{raft::InitialState, storage::Store, transport::Credential},
    engine::{
        membership::bootstrap::{BootstrapStatus, PLEDGE_TIMEOUT, bootstrap_peers},
        state::{Command, Mutation, MutationRequest, Proposal, State},
    },
    model::{Address, ClusterId, FeatureLevel, Peer, RaftId, Secret, yaml},
    os::{clock, files, random},
    protocol::handshake::{JoinRequest, JoinResponse},
    server::{Daemon, config_file::ConfigEdit, data_dir::new_cluster_secret},
};

impl Daemon {
    /// Succeeds if this node is the one to found the cluster, and the others have promised to wait for it.
    pub async fn gather_pledges(
        &self,
        me: RaftId,
        secret: Option<&Secret>,
        mut answers: Vec<(Address, BootstrapStatus)>,
    ) -> Result<(), String> {
        let settings = &self.settings;
        let (Some(join), Some(secret)) = (&settings.join, secret) else { return Ok(()) };
        if let Some(registry) = join.registry() {
            return self.claim(registry, me).await;
        }
        let expect = match join.listed.as_slice() {
            listed @ [_, ..] => {
                // A list may leave out the node that reads it.
                answers.push((
                    settings.advertise.clone(),
                    BootstrapStatus::Empty {
                        node_id: settings.node_id.clone(),
                        raft_id: me,
                        feature_level: FeatureLevel::LATEST,
                    },
                ));
                settings.bootstrap_expect.unwrap_or(listed.len())
            }
            _ => settings
                .bootstrap_expect
                .ok_or("no member answers, and QUPTIME_BOOTSTRAP_EXPECT is needed to found a cluster")?,
        };
        let others = bootstrap_peers(me, expect, &answers)?;
        let is_free = self.pledge.lock().give(me, clock::now());
        let ask = JoinRequest::ReserveBootstrap { founder: me, advertise: settings.advertise.clone() };
        let asked = others
            .iter()
            .filter(|_| is_free)
            .map(|other| self.dialer.request(other, Credential::Secret(secret, None), &ask));
        match timeout(PLEDGE_TIMEOUT, join_all(asked)).await {
            Ok(replies)
                if is_free && replies.iter().all(|reply| matches!(reply, Ok((Ok(JoinResponse::Agreed), _)))) =>
            {
                Ok(())
            }
            _ => Err("another node may be about to found the cluster".into()),
        }
    }

    /// The checks and alerts of a `cluster.yaml` that is there become the first configuration.
    pub fn found(&self, store: &Store, secret: Option<Secret>, level: FeatureLevel) -> Result<()> {
        let (founder, now) = (self.as_peer(store), Timestamp::now());
        let mut state = State::bootstrap(founder.clone(), secret.unwrap_or_else(new_cluster_secret), now);
        state.raise_level(level, now);
        let path = self.dir.cluster_file();
        let way_out = || format!("{} cannot be the first configuration; mend it, or move it away", path.display());
        if let Some(edit) = self.read_cluster_file().with_context(way_out)?.filter(ConfigEdit::has_items) {
            let (backup, lines) = edit.into_backup(now, random::uuid).with_context(way_out)?;
            let mutation = Mutation::Restore(backup);
            mutation.validate().map_err(|refusal| lines.explain(&refusal)).with_context(way_out)?;
            if mutation.requirement().is_some_and(|needs| needs.level > level) {
                bail!("{} uses options that another founder is too old for; upgrade that node first", path.display());
            }
            let request =
                MutationRequest { id: random::number(), by: founder.node_id.clone(), manager: None, mutation };
            let proposal = Proposal { at: now, command: Command::Mutate(Box::new(request)) };
            state.apply(&proposal, &mut Vec::new()).map_err(|refusal| lines.explain(&refusal)).with_context(way_out)?;
        }
        let genesis = InitialState { cluster: ClusterId(random::number()), first_voter: founder, state, term: 0 };
        store.write(|tables| genesis.write(tables))?;
        info!("founded cluster {}", genesis.cluster);
        self.retire_cluster_file("before-founding")
    }

    /// The other members that `cluster.yaml` lists, which is what is left to go by when the store is lost.
    pub fn former_peers(&self) -> Vec<Address> {
        let Ok(Some(edit)) = self.read_cluster_file() else { return Vec::new() };
        let others = edit.peers().filter(|(node, _)| **node != self.settings.node_id && edit.peers().count() > 1);
        others.map(|(_, address)| address.clone()).collect()
    }

    /// Its versions mean nothing in the cluster that the node is entering, so it must not be read as an edit.
    pub fn retire_cluster_file(&self, label: &str) -> Result<()> {
        let path = self.dir.cluster_file();
        if self.read_cluster_file().is_ok_and(|edit| !edit.is_some_and(|edit| edit.has_items())) {
            return Ok(files::remove(&path)?);
        }
        let aside = files::unused_name(&path, label);
        files::rename(&path, &aside)?;
        warn!("the former cluster.yaml is kept as {}", aside.display());
        Ok(())
    }

    fn read_cluster_file(&self) -> Result<Option<ConfigEdit>> {
        Ok(files::read(&self.dir.cluster_file(), yaml::MAX_FILE_BYTES)?
            .map(|bytes| ConfigEdit::parse(&bytes))
            .transpose()?)
    }

    pub fn as_peer(&self, store: &Store) -> Peer {
        self.dialer.tls.identity().as_peer(
            self.settings.node_id.clone(),
            store.raft_id(),
            self.settings.advertise.clone(),
        )
    }
}
