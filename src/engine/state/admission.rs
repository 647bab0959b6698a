//! The mutations that change the members, and the enrollment tokens with which nodes join.

use std::sync::Arc;

use jiff::SignedDuration;

use super::{Refusal, transaction::Transaction};
use crate::model::{Address, Enrollment, Fingerprint, Members, NodeId, Peer, PendingJoin, RaftId};

const MAX_MEMBERS: usize = 32;
const MAX_ENROLLMENTS: usize = 256;
/// How long an expired token stays listed, so that users can see why a join failed.
const EXPIRED_TOKEN_RETENTION: SignedDuration = SignedDuration::from_hours(7 * 24);

impl Transaction<'_> {
    /// Adds a member, replacing any with the same id or address. It does nothing if `joiner` is a member already.
    pub fn add_peer(&mut self, joiner: &Peer) -> Result<(), Refusal> {
        let members = &self.config.members;
        match members.get(joiner.raft_id) {
            Some(known) if members.is_member(known.raft_id) && known.has_key(&joiner.fingerprint) => return Ok(()),
            Some(_) => {
                return Err(Refusal::invalid(format!(
                    "node {} was removed and cannot return as it is",
                    joiner.node_id
                )));
            }
            None => {}
        }
        let displaced: Vec<RaftId> = members.displaced_by(joiner).map(|peer| peer.raft_id).collect();
        if members.peers.len() - displaced.len() >= MAX_MEMBERS {
            return Err(Refusal::invalid(format!("the cluster has {MAX_MEMBERS} members, which is the limit")));
        }
        let joiner = Peer { added_at: self.at, ..joiner.clone() };
        let members = self.members_mut();
        members.departing.extend(members.peers.extract_if(.., |peer| displaced.contains(&peer.raft_id)));
        members.peers.push(joiner);
        Ok(())
    }

    /// Moves a member to the departing peers, where it stays until Raft no longer counts it.
    pub fn remove_peer(&mut self, node: &NodeId) -> Result<(), Refusal> {
        self.peer(node)?;
        if self.config.members.peers.len() == 1 {
            return Err(Refusal::invalid(format!(
                "node {node} is the only member; stop it and delete its data instead"
            )));
        }
        let members = self.members_mut();
        members.departing.extend(members.peers.extract_if(.., |peer| peer.node_id == *node));
        Ok(())
    }

    /// Changes a member's address, unless someone else has changed it first.
    pub fn move_peer(&mut self, node: &NodeId, from: &Address, to: &Address) -> Result<(), Refusal> {
        let Peer { advertise, raft_id, .. } = self.peer(node)?.clone();
        if advertise == *to {
            return Ok(());
        }
        if advertise != *from {
            return Err(Refusal::conflict(format!("someone else has moved node {node} to {advertise}")));
        }
        self.edit_peer(raft_id, |peer| peer.advertise = to.clone())
    }

    pub fn set_keys(
        &mut self,
        peer: RaftId,
        key: &Fingerprint,
        cert_pem: &str,
        next: &Option<Fingerprint>,
    ) -> Result<(), Refusal> {
        self.edit_peer(peer, |peer| {
            peer.fingerprint = key.clone();
            peer.cert_pem = cert_pem.to_owned();
            peer.next_fingerprint = next.clone();
        })
    }

    pub fn create_enrollment(&mut self, enrollment: &Enrollment) -> Result<(), Refusal> {
        let now = self.at;
        let enrollments = self.enrollments_mut();
        enrollments.retain(|old| now.duration_since(old.expires_at) < EXPIRED_TOKEN_RETENTION);
        if enrollments.len() >= MAX_ENROLLMENTS {
            return Err(Refusal::invalid(format!(
                "there are {MAX_ENROLLMENTS} tokens already; `qu enroll revoke` some"
            )));
        }
        enrollments.push(enrollment.clone());
        Ok(())
    }

    /// Redeems a token: admits the joiner, or records it as pending if the token needs approval.
    pub fn use_enrollment(&mut self, id: &str, secret_hash: &str, joiner: &Peer) -> Result<(), Refusal> {
        if self.config.members.get(joiner.raft_id).is_some_and(|known| known.has_key(&joiner.fingerprint)) {
            return Ok(()); // This is a retry by a joiner that missed the first response.
        }
        let found = self.config.enrollments.iter().position(|token| token.id == id && token.secret_hash == secret_hash);
        let index = found.ok_or_else(|| Refusal::bad_token("is unknown, used or revoked"))?;
        let enrollment = &self.config.enrollments[index];
        match &enrollment.pending_join {
            Some(pending) if pending.fingerprint == joiner.fingerprint => return Ok(()),
            Some(_) => return Err(Refusal::bad_token("has been used")),
            None if enrollment.expires_at <= self.at => return Err(Refusal::bad_token("has expired")),
            None => self.refuse_displacement(joiner)?,
        }
        if enrollment.auto_approve {
            self.enrollments_mut().remove(index);
            return self.add_peer(joiner);
        }
        let Peer { node_id, advertise, fingerprint, cert_pem, raft_id, .. } = joiner.clone();
        let pending = PendingJoin { node_id, advertise, fingerprint, cert_pem, submitted_at: self.at, raft_id };
        self.enrollments_mut()[index].pending_join = Some(pending);
        Ok(())
    }

    pub fn approve_enrollment(&mut self, reference: &str) -> Result<(), Refusal> {
        let pending = self.take_enrollment(reference)?.pending_join.ok_or_else(|| {
            Refusal::invalid(format!(
                "nobody has used token {reference} yet; run `qu enroll join` on the new host first"
            ))
        })?;
        let PendingJoin { node_id, advertise, fingerprint, cert_pem, raft_id, .. } = pending;
        let joiner =
            Peer { node_id, raft_id, advertise, fingerprint, next_fingerprint: None, cert_pem, added_at: self.at };
        self.refuse_displacement(&joiner)?;
        self.add_peer(&joiner)
    }

    /// Removes and returns the token with this id or name.
    pub fn take_enrollment(&mut self, reference: &str) -> Result<Enrollment, Refusal> {
        let is_match =
            |token: &Enrollment| token.id == reference || (!token.name.is_empty() && token.name == reference);
        let Some(index) = self.config.enrollments.iter().position(is_match) else {
            return Err(Refusal::invalid(format!(
                "no enrollment token {reference:?}; `qu enroll list` shows those there are"
            )));
        };
        Ok(self.enrollments_mut().remove(index))
    }

    /// Refuses a joiner that would replace a member. A token may only add one; replacing needs the cluster secret.
    fn refuse_displacement(&self, joiner: &Peer) -> Result<(), Refusal> {
        match self.config.members.displaced_by(joiner).next() {
            None => Ok(()),
            Some(Peer { node_id, advertise, .. }) => Err(Refusal::invalid(format!(
                "member {node_id} at {advertise} has the same id or address; choose another, or `qu node remove` it first"
            ))),
        }
    }

    fn peer(&self, node: &NodeId) -> Result<&Peer, Refusal> {
        let unknown = || Refusal::invalid(format!("no node {:?}; `qu node list` shows those there are", node.as_str()));
        self.config.members.by_node_id(node).ok_or_else(unknown)
    }

    fn edit_peer(&mut self, raft_id: RaftId, edit: impl FnOnce(&mut Peer)) -> Result<(), Refusal> {
        let peer = self.members_mut().peers.iter_mut().find(|peer| peer.raft_id == raft_id);
        edit(peer.ok_or_else(|| Refusal::invalid("that node is no longer a member"))?);
        Ok(())
    }

    /// The members, for a change: saves them for undo, and increments their version.
    fn members_mut(&mut self) -> &mut Members {
        self.undo.members.get_or_insert_with(|| self.config.members.clone());
        let members = Arc::make_mut(&mut self.config.members);
        members.version += 1;
        members
    }

    /// The tokens, for a change: saves them for undo.
    fn enrollments_mut(&mut self) -> &mut Vec<Enrollment> {
        self.undo.enrollments.get_or_insert_with(|| self.config.enrollments.clone());
        Arc::make_mut(&mut self.config.enrollments)
    }
}
