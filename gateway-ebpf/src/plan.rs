//! The routing configuration as XDP sees it: a snapshot that is replaced whole and never edited.
//!
//! Page 0 holds the [`Rules`], page 1 their [`Clues`], and page `2 + n` holds pool `n`.

use bytemuck::{Pod, Zeroable};

use crate::table::Shape;

pub const PAGE_LEN: usize = 4096;
pub const FIRST_POOL_PAGE: u32 = 2;
/// XDP leaves requests that match none of this many rules to userspace.
pub const MAX_RULES: usize = 64;
pub const MAX_REALMS: usize = 32;
/// A pool's users are divided into this many shares, and each share is given to a member.
pub const SHARES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Page(pub [u64; PAGE_LEN / 8]);

/// The share of the user with this affinity.
#[inline(always)]
pub fn share_of(affinity: u64) -> usize {
    (affinity >> 32) as usize % SHARES
}

/// Encoded AVPs.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Avps<const N: usize> {
    pub len: u32,
    pub words: [u32; N],
}

#[allow(unsafe_code)]
// SAFETY: nothing but `u32`s, without padding. The derive cannot see that through the parameter.
unsafe impl<const N: usize> Zeroable for Avps<N> {}
#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl<const N: usize> Pod for Avps<N> {}

impl<const N: usize> Avps<N> {
    /// `None` if they do not fit.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let mut avps = Self { len: bytes.len() as u32, words: [0; N] };
        bytemuck::cast_slice_mut(&mut avps.words).get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(avps)
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Rules {
    /// XDP uses the plan only while this equals `Control::generation`.
    pub generation: u64,
    pub table: Shape,
    /// The digest of the gateway's name, and the name's length.
    pub host: [u64; 2],
    pub host_len: u32,
    /// The pool for unknown users, or `NO_POOL`.
    pub default_pool: u32,
    pub realm_count: u32,
    pub rule_count: u32,
    pub realms: [Realm; MAX_REALMS],
    pub rules: [Rule; MAX_RULES],
    /// Auth-Session-State, Origin-Host and Origin-Realm, for the gateway's own answers.
    pub origin: Avps<135>,
    /// The gateway's, for metrics.
    pub label: u32,
    pub spare: [u32; 381],
}

pub const NO_POOL: u32 = u32::MAX;

/// A Destination-Realm that is served.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Realm {
    pub digest: [u64; 2],
    /// A bit for each rule that applies to it.
    pub rules: u64,
}

/// One application and command of a route. Its realm and its senders are bits in [`Realm`] and in
/// `conn::Peer`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    pub application: u32,
    pub command: u32,
    pub action: u32,
    /// `NO_POOL` for the subscriber's pool.
    pub pool: u32,
}

impl Rule {
    pub const ANY: u32 = u32::MAX;

    pub const PROXY: u32 = 1;
    pub const REDIRECT: u32 = 2;
    /// Userspace decides.
    pub const DEFER: u32 = 3;
    /// Userspace edits the request or its answer, even if Destination-Host says where it goes. These
    /// rules come first.
    pub const MEDIATE: u32 = 4;

    #[inline(always)]
    pub fn covers(&self, application: u32, command: u32) -> bool {
        (self.application == Self::ANY || self.application == application)
            && (self.command == Self::ANY || self.command == command)
    }
}

/// What a request must hold to meet a rule's conditions on AVP values. XDP cannot evaluate those, but
/// with this it can pass over the rule for nearly all other traffic.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Clue {
    /// A top-level AVP, or zero if there is no such condition.
    pub avp: u64,
    /// Bytes that are somewhere in its data, and the mask that selects them.
    pub needle: [u64; 3],
    pub mask: [u64; 3],
    pub spare: u64,
}

pub type Clues = [Clue; MAX_RULES];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Pool {
    /// For each share, the index of its member's connection, or `NO_CONN`.
    pub shares: [u16; SHARES],
    /// Nonzero if the members are agents, so that Destination-Host and -Realm stay as they are.
    pub are_agents: u16,
    /// For metrics.
    pub label: u16,
    /// What a redirect says. Empty if no member is usable, or if it does not fit.
    pub redirect: Avps<510>,
}

pub const NO_CONN: u16 = u16::MAX;

const _: () = assert!(size_of::<Rules>() == PAGE_LEN && size_of::<Pool>() == PAGE_LEN);
