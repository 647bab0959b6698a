//! The mutations that decide who is a member.

use std::sync::Arc;

use jiff::SignedDuration;

use super::{Refusal, transaction::Transaction};
use crate::model::{Address, Enrollment, Fingerprint, Members, NodeId, Peer, PendingJoin, RaftId};

const MAX_MEMBERS: usize = 32;
const MAX_ENROLLMENTS: usize = 256;
/// An expired token stays listed this long, so that people can see why a join failed.
const EXPIRED_TOKEN_RETENTION: SignedDuration = SignedDuration::from_hours(7 * 24);

impl Transaction<'_> {
    pub fn add_peer(&mut self, joiner: &Peer) -> Result<(), Refusal> {
        let roster = &self.config.members;
        match roster.get(joiner.raft_id) {
            Some(known) if roster.is_member(known.raft_id) && known.has_key(&joiner.fingerprint) => return Ok(()),
            Some(_) => {
                return Err(Refusal::invalid(format!(
                    "node {} was removed and cannot return as it is",
                    joiner.node_id
                )));
            }
            None => {}
        }
        let displaced: Vec<RaftId> = roster.displaced_by(joiner).map(|peer| peer.raft_id).collect();
        if roster.peers.len() - displaced.len() >= MAX_MEMBERS {
            return Err(Refusal::invalid(format!("the cluster has {MAX_MEMBERS} members, which is the limit")));
        }
        let joiner = Peer { added_at: self.at, ..joiner.clone() };
        let roster = self.members_mut();
        roster.departing.extend(roster.peers.extract_if(.., |peer| displaced.contains(&peer.raft_id)));
        roster.peers.push(joiner);
        Ok(())
    }

    pub fn remove_peer(&mut self, node: &NodeId) -> Result<(), Refusal> {
        self.peer(node)?;
        if self.config.members.peers.len() == 1 {
            return Err(Refusal::invalid(format!(
                "node {node} is the only member; stop it and delete its data instead"
            )));
        }
        let roster = self.members_mut();
        roster.departing.extend(roster.peers.extract_if(.., |peer| peer.node_id == *node));
        Ok(())
    }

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
            (peer.fingerprint, peer.cert_pem, peer.next_fingerprint) = (key.clone(), cert_pem.to_owned(), next.clone());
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

    pub fn use_enrollment(&mut self, id: &str, secret_hash: &str, joiner: &Peer) -> Result<(), Refusal> {
        if self.config.members.get(joiner.raft_id).is_some_and(|known| known.has_key(&joiner.fingerprint)) {
            return Ok(()); // The joiner missed our first answer.
        }
        let found = self.config.enrollments.iter().position(|e| e.id == id && e.secret_hash == secret_hash);
        let at = found.ok_or_else(|| Refusal::bad_token("is unknown, used or revoked"))?;
        let enrollment = &self.config.enrollments[at];
        match &enrollment.pending_join {
            Some(pending) if pending.fingerprint == joiner.fingerprint => return Ok(()),
            Some(_) => return Err(Refusal::bad_token("has been used")),
            None if enrollment.expires_at <= self.at => return Err(Refusal::bad_token("has expired")),
            None => self.refuse_displacement(joiner)?,
        }
        if enrollment.auto_approve {
            self.enrollments_mut().remove(at);
            return self.add_peer(joiner);
        }
        let Peer { node_id, advertise, fingerprint, cert_pem, raft_id, .. } = joiner.clone();
        let pending = PendingJoin { node_id, advertise, fingerprint, cert_pem, submitted_at: self.at, raft_id };
        self.enrollments_mut()[at].pending_join = Some(pending);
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

    pub fn take_enrollment(&mut self, reference: &str) -> Result<Enrollment, Refusal> {
        let found =
            self.config.enrollments.iter().position(|e| e.id == reference || !e.name.is_empty() && e.name == reference);
        let unknown =
            || Refusal::invalid(format!("no enrollment token {reference:?}; `qu enroll list` shows those there are"));
        Ok(self.enrollments_mut().remove(found.ok_or_else(unknown)?))
    }

    /// A token adds a member. Only the cluster secret may replace one.
    fn refuse_displacement(&self, joiner: &Peer) -> Result<(), Refusal> {
        self.config.members.displaced_by(joiner).next().map_or(Ok(()), |Peer { node_id, advertise, .. }| {
            Err(Refusal::invalid(format!(
                "member {node_id} at {advertise} has the same id or address; choose another, or `qu node remove` it first"
            )))
        })
    }

    fn peer(&self, node: &NodeId) -> Result<&Peer, Refusal> {
        let unknown = || Refusal::invalid(format!("no node {:?}; `qu node list` shows those there are", node.as_str()));
        self.config.members.by_node_id(node).ok_or_else(unknown)
    }

    fn edit_peer(&mut self, raft_id: RaftId, edit: impl FnOnce(&mut Peer)) -> Result<(), Refusal> {
        let peer = self.members_mut().peers.iter_mut().find(|peer| peer.raft_id == raft_id);
        peer.map(edit).ok_or_else(|| Refusal::invalid("that node is no longer a member"))
    }

    fn members_mut(&mut self) -> &mut Members {
        self.undo.members.get_or_insert_with(|| self.config.members.clone());
        let roster = Arc::make_mut(&mut self.config.members);
        roster.version += 1;
        roster
    }

    fn enrollments_mut(&mut self) -> &mut Vec<Enrollment> {
        self.undo.enrollments.get_or_insert_with(|| self.config.enrollments.clone());
        Arc::make_mut(&mut self.config.enrollments)
    }
}
