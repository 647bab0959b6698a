//! Binds an empty store to a new or existing cluster, and deals with a `cluster.yaml` that was there before.

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use tracing::{info, warn};

use crate::{
    cluster::{
        identity::Identity,
        raft::InitialState,
        storage::{CLUSTER_BINDING, ClusterBinding, Store},
    },
    engine::state::{Command, Mutation, MutationRequest, Proposal, State},
    model::{Address, ClusterId, FeatureLevel, Members, NodeId, Peer, RaftId, Secret, yaml},
    os::{files, random},
    server::{
        config_file::ConfigEdit,
        data_dir::new_cluster_secret,
        settings::{DataDir, Settings},
    },
};

/// The identity of this node while it is in no cluster.
pub struct EmptyNode {
    pub node_id: NodeId,
    pub raft_id: RaftId,
    pub advertise: Address,
    keys: Identity,
}

impl EmptyNode {
    pub fn new(settings: &Settings, raft_id: RaftId, keys: Identity) -> Self {
        Self { node_id: settings.node_id.clone(), raft_id, advertise: settings.advertise.clone(), keys }
    }

    /// The entry that it will have in the member list.
    pub fn as_peer(&self) -> Peer {
        self.keys.as_peer(self.node_id.clone(), self.raft_id, self.advertise.clone())
    }
}

/// The first writes to an empty store.
pub struct StoreInit<'a> {
    pub node: &'a EmptyNode,
    pub dir: &'a DataDir,
    pub store: &'a Store,
}

impl StoreInit<'_> {
    /// The other members that `cluster.yaml` lists. When the store is lost, they are the only trace of the cluster.
    pub fn former_peers(&self) -> Vec<Address> {
        let Ok(Some(file)) = self.read_cluster_file() else { return Vec::new() };
        // A single entry is this node, even if its id has changed.
        if file.peers().count() < 2 {
            return Vec::new();
        }
        let others = file.peers().filter(|(node_id, _)| **node_id != self.node.node_id);
        others.map(|(_, address)| address.clone()).collect()
    }

    /// Binds the store to a cluster that has admitted this node.
    pub fn join(&self, cluster: ClusterId, members: Members) -> Result<()> {
        self.set_cluster_file_aside("before-join")?;
        let binding = ClusterBinding::new(cluster, members.into(), self.node.raft_id, self.node.advertise.clone());
        self.store.write(|tables| tables.set(CLUSTER_BINDING, &binding))?;
        info!(%cluster, "joined cluster");
        Ok(())
    }

    /// Creates a cluster of this node alone. The items in an existing `cluster.yaml` become its first configuration.
    pub fn create_cluster(&self, secret: Option<Secret>, level: FeatureLevel) -> Result<()> {
        let founder = self.node.as_peer();
        let now = Timestamp::now();
        let mut state = State::bootstrap(founder.clone(), secret.unwrap_or_else(new_cluster_secret), now);
        state.raise_level(level, now);
        self.import_cluster_file(&mut state, level, now)?;
        let cluster = self.write_first_state(founder, state)?;
        info!(%cluster, "created cluster");
        self.set_cluster_file_aside("before-founding")
    }

    /// Binds the store to a new cluster whose first state is `state`, and returns the cluster's id.
    pub fn write_first_state(&self, founder: Peer, state: State) -> Result<ClusterId> {
        let initial = InitialState { cluster: ClusterId(random::number()), first_voter: founder, state, term: 0 };
        self.store.write(|tables| initial.write(tables))?;
        Ok(initial.cluster)
    }

    /// Renames `cluster.yaml`, or deletes it if it has no items.
    ///
    /// Its version means nothing in the cluster that the node is entering, so it must not be read as an edit.
    pub fn set_cluster_file_aside(&self, label: &str) -> Result<()> {
        let path = self.dir.cluster_file();
        let is_worth_keeping = match self.read_cluster_file() {
            Ok(file) => file.is_some_and(|file| file.has_items()),
            Err(_) => true,
        };
        if !is_worth_keeping {
            return Ok(files::remove(&path)?);
        }
        let new_path = files::unused_name(&path, label);
        files::rename(&path, &new_path)?;
        warn!(path = %new_path.display(), "renamed the previous cluster.yaml");
        Ok(())
    }

    fn import_cluster_file(&self, state: &mut State, level: FeatureLevel, now: Timestamp) -> Result<()> {
        let path = self.dir.cluster_file();
        let context = || format!("{} cannot be the first configuration; fix it, or move it away", path.display());
        let Some(file) = self.read_cluster_file().with_context(context)?.filter(ConfigEdit::has_items) else {
            return Ok(());
        };
        let (backup, lines) = file.into_backup(now, random::uuid).with_context(context)?;
        let mutation = Mutation::Restore(backup);
        mutation.validate().map_err(|refusal| lines.explain(&refusal)).with_context(context)?;
        if mutation.requirement().is_some_and(|requirement| requirement.level > level) {
            bail!("{} uses options that another of the first nodes is too old for; upgrade that node", path.display());
        }
        let request = MutationRequest {
            id: random::number(),
            by: self.node.node_id.clone(),
            manager: None,
            actor: None,
            mutation,
        };
        let proposal = Proposal { at: now, command: Command::Mutate(Box::new(request)) };
        state.apply(&proposal, &mut Vec::new()).map_err(|refusal| lines.explain(&refusal)).with_context(context)?;
        Ok(())
    }

    fn read_cluster_file(&self) -> Result<Option<ConfigEdit>> {
        let Some(bytes) = files::read(&self.dir.cluster_file(), yaml::MAX_FILE_BYTES)? else { return Ok(None) };
        Ok(Some(ConfigEdit::parse(&bytes)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::raft::recover_state,
        server::{
            bootstrap::fixtures::empty_node,
            config_file::ConfigDocument,
            fixtures::{FakeMember, address, temp_data_dir},
            local_member::LocalMember,
        },
    };

    fn write_cluster_file(dir: &DataDir, member: &FakeMember) {
        let text = yaml::render_go_style(&ConfigDocument::of(&member.state().config));
        std::fs::write(dir.cluster_file(), text).unwrap();
    }

    #[test]
    fn a_new_cluster_starts_with_the_checks_of_an_existing_file() {
        let (temp, dir) = temp_data_dir();
        let init = StoreInit { node: &empty_node(), dir: &dir, store: &Store::in_memory(RaftId(1)) };
        let former = FakeMember::new();
        former.add_check("shop");
        write_cluster_file(&dir, &former);

        init.create_cluster(None, FeatureLevel::LATEST).unwrap();
        let stored = init.store.read(recover_state).unwrap().unwrap();
        assert!(stored.state.config.checks.find("shop").is_some());
        let files: Vec<_> = temp.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
        assert!(matches!(&files[..], [name] if name.to_string_lossy().contains("before-founding")), "{files:?}");
    }

    #[test]
    fn an_invalid_file_prevents_a_new_cluster_and_stays() {
        let (_temp, dir) = temp_data_dir();
        let init = StoreInit { node: &empty_node(), dir: &dir, store: &Store::in_memory(RaftId(1)) };
        std::fs::write(dir.cluster_file(), "checks: [").unwrap();

        let error = init.create_cluster(None, FeatureLevel::LATEST).unwrap_err();
        assert!(error.to_string().contains("cannot be the first configuration"));
        assert_eq!(init.store.read(|tables| tables.get(CLUSTER_BINDING)).unwrap(), None);
        assert!(dir.cluster_file().exists());
    }

    #[test]
    fn the_former_peers_are_the_other_members_in_the_file() {
        let (_temp, dir) = temp_data_dir();
        let init = StoreInit { node: &empty_node(), dir: &dir, store: &Store::in_memory(RaftId(1)) };
        assert_eq!(init.former_peers(), []);
        write_cluster_file(&dir, &FakeMember::with_peers(&["b"]));
        assert_eq!(init.former_peers(), [address("b")]);
    }
}
