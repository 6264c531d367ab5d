//! One link for each peer (RFC 6733 5.6).

use std::collections::HashMap;

use crate::config::Name;

/// What to do with a connection whose peer has introduced itself.
#[derive(Debug, PartialEq, Eq)]
pub enum Admission<C> {
    /// It is the peer's link now. Our own attempt, if we had one, is to be closed.
    Open { loser: Option<C> },
    /// We lost the election. Ask again when our own attempt has ended, or has become the link.
    AwaitAttempt,
    /// The peer has a link. If that turns out to be dead, ask again.
    Occupied(C),
}

struct Entry<C> {
    link: Option<C>,
    /// A connection of ours with its CER sent.
    attempt: Option<C>,
}

/// `C` names a connection.
pub struct Roster<C>(HashMap<Name, Entry<C>>);

impl<C> Default for Roster<C> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<C: Clone + PartialEq> Roster<C> {
    pub fn link(&self, peer: &Name) -> Option<&C> {
        self.0.get(peer)?.link.as_ref()
    }

    /// Notes that we are about to send a CER. Returns false if the peer has connected meanwhile.
    pub fn attempt(&mut self, peer: &Name, connection: C) -> bool {
        let entry = self.entry(peer);
        if entry.link.is_none() {
            entry.attempt = Some(connection);
        }
        entry.link.is_none()
    }

    pub fn admit(&mut self, local: &Name, peer: &Name, connection: C) -> Admission<C> {
        let entry = self.entry(peer);
        if let Some(link) = &entry.link {
            return Admission::Occupied(link.clone());
        }
        // The greater name wins, and the winner keeps the connection that the other made.
        if entry.attempt.as_ref().is_some_and(|attempt| *attempt != connection) && local < peer {
            return Admission::AwaitAttempt;
        }
        let loser = entry.attempt.take().filter(|attempt| *attempt != connection);
        entry.link = Some(connection);
        Admission::Open { loser }
    }

    pub fn remove(&mut self, peer: &Name, connection: &C) {
        let Some(entry) = self.0.get_mut(peer) else { return };
        entry.link.take_if(|link| link == connection);
        entry.attempt.take_if(|attempt| attempt == connection);
        if entry.link.is_none() && entry.attempt.is_none() {
            self.0.remove(peer);
        }
    }

    fn entry(&mut self, peer: &Name) -> &mut Entry<C> {
        self.0.entry(peer.clone()).or_insert(Entry { link: None, attempt: None })
    }
}
