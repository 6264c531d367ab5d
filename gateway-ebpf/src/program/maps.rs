//! The maps. Userspace sets the sizes that are 1 here.

#![allow(unsafe_code)]

use aya_ebpf::bindings::{BPF_F_INNER_MAP, BPF_F_MMAPABLE};
use aya_ebpf::btf_maps::{self, ArrayOfMaps};
use aya_ebpf::helpers::bpf_get_smp_processor_id;
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use gateway_ebpf::conn::{Conn, Flow, Handle, MAX_CONNS};
use gateway_ebpf::lane::Control;
use gateway_ebpf::pending::{self, Pending, Request};
use gateway_ebpf::plan::Page;
use gateway_ebpf::table::Line;

use crate::buffer::Lane;

/// An array that userspace replaces whole, by one of any length.
pub type Snapshot<T> = btf_maps::Array<T, 1, { (BPF_F_INNER_MAP | BPF_F_MMAPABLE) as usize }>;

#[map]
static CONTROL: Array<Control> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static LANES: Array<Lane> = Array::with_max_entries(1, BPF_F_MMAPABLE);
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
#[btf_map]
static PLAN: ArrayOfMaps<Snapshot<Page>, 1> = ArrayOfMaps::new();
#[btf_map]
static TABLE: ArrayOfMaps<Snapshot<Line>, 1> = ArrayOfMaps::new();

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
pub fn plan() -> Option<&'static Snapshot<Page>> {
    PLAN.get(0)
}

#[inline(always)]
pub fn table() -> Option<&'static Snapshot<Line>> {
    TABLE.get(0)
}
