//! Redirects from upstream (RFC 6733 6.12 to 6.14).

use std::collections::HashMap;
use std::time::Duration;

use gateway_ebpf::hash::Seed;

use super::Request;
use super::sessions::digest;
use crate::config::Name;
use crate::time::Time;
use crate::wire::{Message, id};

/// For one link. Further redirects are followed but not kept.
const MAX_CACHED: usize = 65_536;
const MAX_HOSTS: usize = 8;

/// Redirect-Host-Usage.
const ALL_SESSION: u32 = 1;
const ALL_REALM: u32 = 2;
const REALM_AND_APPLICATION: u32 = 3;
const ALL_APPLICATION: u32 = 4;
const ALL_HOST: u32 = 5;
pub(super) const ALL_USER: u32 = 6;
const PRECEDENCE: [u32; 6] =
    [ALL_SESSION, ALL_USER, REALM_AND_APPLICATION, ALL_REALM, ALL_APPLICATION, ALL_HOST];

/// The hosts that a redirect names, in order.
pub fn hosts_of(answer: &Message) -> Vec<Name> {
    let host = |uri: &str| {
        let authority = uri.split_once("://").map_or(uri, |(_, rest)| rest);
        authority.split([':', ';']).next()?.parse().ok()
    };
    answer.avps().with(id::REDIRECT_HOST).filter_map(|avp| host(avp.text()?)).take(MAX_HOSTS).collect()
}

/// What one peer has said. It applies only to requests that would go to that peer.
#[derive(Default)]
pub struct Redirects {
    cached: HashMap<(u32, u32, u128), (Vec<Name>, Time)>,
    last_expiry: Time,
    purge_at: Time,
}

fn key(usage: u32, request: &Request, seed: &Seed) -> Option<(u32, u32, u128)> {
    let application = request.message.header.application;
    let realm = || digest(&request.realm_name().to_ascii_lowercase(), seed);
    let (application, subject) = match usage {
        ALL_SESSION => (0, digest(request.session?.data, seed)),
        ALL_USER => (0, request.find_identity(|avp, _| Some(digest(avp.data, seed)))?),
        REALM_AND_APPLICATION => (application, realm()),
        ALL_REALM => (0, realm()),
        ALL_APPLICATION => (application, 0),
        ALL_HOST => (0, 0),
        _ => return None,
    };
    Some((usage, application, subject))
}

impl Redirects {
    pub fn is_active(&mut self, now: Time) -> bool {
        if self.last_expiry <= now {
            self.cached = HashMap::new();
        } else if self.purge_at <= now {
            self.cached.retain(|_, &mut (_, until)| now < until);
            self.purge_at = now + Duration::from_secs(10);
        }
        !self.cached.is_empty()
    }

    /// Keeps the redirect if it says for what and for how long.
    pub fn learn(&mut self, request: &Request, answer: &Message, seed: &Seed, now: Time) {
        let key = answer.u32(id::REDIRECT_HOST_USAGE).and_then(|usage| key(usage, request, seed));
        if let (Some(key), Some(seconds)) = (key, answer.u32(id::REDIRECT_MAX_CACHE_TIME))
            && self.cached.len() < MAX_CACHED
        {
            let until = now + Duration::from_secs(seconds.into());
            self.cached.insert(key, (hosts_of(answer), until));
            self.last_expiry = self.last_expiry.max(until);
        }
    }

    pub fn hosts_for(&self, request: &Request, seed: &Seed, now: Time) -> Vec<Name> {
        let mut entries = PRECEDENCE.iter().filter_map(|&usage| self.cached.get(&key(usage, request, seed)?));
        entries.find(|&&(_, until)| now < until).map(|(hosts, _)| hosts.clone()).unwrap_or_default()
    }
}
