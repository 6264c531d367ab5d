//! The maps. Userspace sets the sizes that are 1 here.

#![allow(unsafe_code)]

use aya_ebpf::bindings::{BPF_F_INNER_MAP, BPF_F_MMAPABLE, bpf_map_type};
use aya_ebpf::btf_maps::ArrayOfMaps;
use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_map_lookup_elem};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use gateway_ebpf::conn::{Conn, Flow, Handle, MAX_CONNS};
use gateway_ebpf::lane::Control;
use gateway_ebpf::pending::{self, Pending, Request};
use gateway_ebpf::plan::Page;
use gateway_ebpf::table::{Line, Lines};
use gateway_ebpf::tally::Tally;

use crate::buffer::Lane;

/// An array that userspace replaces whole, by one of any length.
///
/// It gives sizes where aya's own definition gives types. Userspace's arrays have no types, and Linux 6.1
/// takes one only if the template has none either.
#[repr(C)]
pub struct Snapshot<const SIZE: usize> {
    r#type: *const [i32; bpf_map_type::BPF_MAP_TYPE_ARRAY as usize],
    key_size: *const [i32; 4],
    value_size: *const [i32; SIZE],
    max_entries: *const [i32; 1],
    map_flags: *const [i32; (BPF_F_INNER_MAP | BPF_F_MMAPABLE) as usize],
}

pub type Plan = Snapshot<{ size_of::<Page>() }>;
pub type Table = Snapshot<{ size_of::<Line>() }>;

impl<const SIZE: usize> Snapshot<SIZE> {
    #[inline(always)]
    fn element<T>(&self, index: u32) -> Option<&T> {
        // SAFETY: `self` is a map of `T`, which lasts until the program ends even if it is replaced.
        unsafe {
            bpf_map_lookup_elem(core::ptr::from_ref(self).cast_mut().cast(), (&raw const index).cast())
                .cast::<T>()
                .as_ref()
        }
    }
}

impl Plan {
    #[inline(always)]
    pub fn page(&self, index: u32) -> Option<&Page> {
        self.element(index)
    }
}

impl Lines for &Table {
    #[inline(always)]
    fn line(&self, index: u32) -> Option<&Line> {
        self.element(index)
    }
}

#[map]
static CONTROL: Array<Control> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static LANES: Array<Lane> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static TALLIES: Array<Tally> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static CONNS: Array<Conn> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static PENDING: Array<Pending> = Array::with_max_entries(pending::SLOTS, BPF_F_MMAPABLE);
#[map]
static REQUESTS: Array<Request> = Array::with_max_entries(pending::SLOTS, BPF_F_MMAPABLE);
/// Connections by their addresses, and by the digest of their peer's name.
#[map]
static FLOWS: HashMap<Flow, u32> = HashMap::with_max_entries(MAX_CONNS, 0);
#[map]
static NAMES: HashMap<[u64; 2], u32> = HashMap::with_max_entries(MAX_CONNS, 0);
#[map]
pub static EVENTS: RingBuf = RingBuf::with_byte_size(1 << 21, 0);
#[map]
pub static TRACES: RingBuf = RingBuf::with_byte_size(1 << 23, 0);
#[btf_map]
static PLAN: ArrayOfMaps<Plan, 1> = ArrayOfMaps::new();
#[btf_map]
static TABLE: ArrayOfMaps<Table, 1> = ArrayOfMaps::new();

#[inline(always)]
pub fn control() -> Option<&'static Control> {
    CONTROL.get(0)
}

#[inline(always)]
pub fn lane(index: u32) -> Option<&'static Lane> {
    LANES.get(index)
}

#[inline(always)]
pub fn this_cpu() -> u32 {
    // SAFETY: the helper takes nothing and cannot fail.
    unsafe { bpf_get_smp_processor_id() }
}

#[inline(always)]
pub fn this_cpus_lane() -> Option<&'static Lane> {
    lane(this_cpu())
}

#[inline(always)]
pub fn this_cpus_tally() -> Option<&'static Tally> {
    TALLIES.get(this_cpu())
}

#[inline(always)]
pub fn conn(index: u32) -> Option<&'static Conn> {
    CONNS.get(index)
}

#[inline(always)]
pub fn index_of_flow(flow: &Flow) -> Option<u32> {
    // SAFETY: an entry that is removed meanwhile stays readable, and a stale index at worst names a
    // connection whose sequence numbers do not match.
    unsafe { FLOWS.get(flow) }.copied()
}

#[inline(always)]
pub fn handle_of_name(digest: &[u64; 2]) -> Option<Handle> {
    // SAFETY: as above, and the caller checks the connection's name.
    unsafe { NAMES.get(digest) }.map(|&handle| Handle(handle))
}

#[inline(always)]
pub fn pending(slot: u32) -> Option<&'static Pending> {
    PENDING.get(slot)
}

#[inline(always)]
pub fn request(slot: u32) -> Option<&'static Request> {
    REQUESTS.get(slot)
}

#[inline(always)]
pub fn plan() -> Option<&'static Plan> {
    PLAN.get(0)
}

#[inline(always)]
pub fn table() -> Option<&'static Table> {
    TABLE.get(0)
}
