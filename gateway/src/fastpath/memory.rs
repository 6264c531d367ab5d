//! BPF arrays mapped into the process.

use std::io;
use std::os::fd::AsFd;

use aya::maps::{Array, IterableMap, MapData};
use bytemuck::Zeroable;
use gateway_ebpf::table::Line;

use crate::locate::Memory;
use crate::sys::{Plain, Shared};

const BPF_F_MMAPABLE: u32 = 1 << 10;
const BPF_F_INNER_MAP: u32 = 1 << 12;

/// An array whose elements are `WORDS` long, for a map of maps.
pub type Inner<const WORDS: usize> = Array<MapData, Plain<[u64; WORDS]>>;

pub fn inner<const WORDS: usize>(len: u32) -> io::Result<Inner<WORDS>> {
    Array::create(len, BPF_F_MMAPABLE | BPF_F_INNER_MAP).map_err(io::Error::other)
}

pub fn map<T: Zeroable + Sync>(array: &MapData) -> io::Result<Shared<T>> {
    let info = array.info().map_err(io::Error::other)?;
    if info.value_size() as usize != size_of::<T>() {
        return Err(io::Error::other("the embedded program is out of date: run `cargo xtask ebpf`"));
    }
    Shared::of(array.fd().as_fd(), info.max_entries() as usize)
}

pub const LINE_WORDS: usize = size_of::<Line>() / 8;

/// A location table that XDP can read too.
pub struct TableMap {
    pub array: Inner<LINE_WORDS>,
    lines: Shared<Line>,
}

impl Memory for TableMap {
    fn lines(&self) -> &[Line] {
        &self.lines
    }
}

pub fn allocate_table(lines: u32) -> io::Result<Box<dyn Memory>> {
    let array = inner(lines)?;
    Ok(Box::new(TableMap { lines: map(array.map())?, array }))
}
