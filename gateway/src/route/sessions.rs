//! Keeps a credit-control session (Gx, Gy, Ro) on the server that answered its first request.

use std::hash::Hasher;

use gateway_ebpf::hash::Seed;
use rustc_hash::FxHashMap;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::config::{Config, Name};
use crate::time::Time;
use crate::wire::{Message, command, id, result};

/// CC-Request-Type's INITIAL_REQUEST and UPDATE_REQUEST. The others end their session.
const CONTINUING: [u32; 2] = [1, 2];

/// Stands for a peer's text of any length.
pub fn digest(text: &[u8], seed: &Seed) -> u128 {
    let mut hasher = SipHasher13::new_with_keys(seed[0], seed[1]);
    hasher.write(text);
    hasher.finish128().as_u128()
}

/// Two generations. When the young one is old or full, it replaces the old one, so forgetting needs no
/// timer for each session, and what goes is what was idle longest.
#[derive(Default)]
pub struct Sessions {
    young: FxHashMap<u128, Name>,
    old: FxHashMap<u128, Name>,
    young_since: Time,
}

impl Sessions {
    pub fn are_kept_for(request: &Message) -> bool {
        request.header.command == command::CREDIT_CONTROL
    }

    pub fn server_of(&self, session: u128) -> Option<Name> {
        self.young.get(&session).or_else(|| self.old.get(&session)).cloned()
    }

    /// Notes that `server` gave `answer` to `request`.
    pub fn on_answer(&mut self, session: u128, request: &Message, answer: &Message, server: &Name) {
        let kind = request.u32(id::CC_REQUEST_TYPE).unwrap_or(0);
        let result = answer.result().unwrap_or(0);
        let has_failed_to_start = kind == CONTINUING[0] && result / 1000 != 2;
        // A protocol error says nothing of the session, and the request may come again.
        if result / 1000 == 3 {
            return;
        }
        if !CONTINUING.contains(&kind) || has_failed_to_start || result == result::UNKNOWN_SESSION_ID {
            self.young.remove(&session);
            self.old.remove(&session);
        } else {
            self.young.insert(session, server.clone());
            self.old.remove(&session);
        }
    }

    pub fn age(&mut self, config: &Config, now: Time) {
        if now - self.young_since >= config.timers.session
            || self.young.len() >= config.limits.sessions as usize / 2
        {
            self.old = std::mem::take(&mut self.young);
            self.young_since = now;
        }
    }
}
