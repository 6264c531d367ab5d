//! BPF arrays mapped into the process.

#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd};

use aya::maps::{Array, IterableMap, MapData};
use bytemuck::{Pod, Zeroable};
use gateway_ebpf::table::Line;
use memmap2::{MmapMut, MmapOptions, MmapRaw};

use crate::locate::Memory;

const BPF_F_MMAPABLE: u32 = 1 << 10;
const BPF_F_INNER_MAP: u32 = 1 << 12;

/// Lets aya take what bytemuck vouches for.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

// SAFETY: both traits ask the same: no padding, and no invalid values.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

/// An array that the program and the process both change. `T` consists of `gateway_ebpf::cell`s.
pub struct Shared<T> {
    memory: MmapRaw,
    element: PhantomData<T>,
}

impl<T: Zeroable + Sync> Shared<T> {
    pub fn map(array: &MapData) -> io::Result<Self> {
        let info = array.info().map_err(io::Error::other)?;
        if info.value_size() as usize != size_of::<T>() {
            return Err(io::Error::other("the embedded program is out of date: run `cargo xtask ebpf`"));
        }
        let len = info.max_entries() as usize * size_of::<T>();
        Ok(Self {
            memory: MmapOptions::new().len(len).map_raw(array.fd().as_fd().as_raw_fd())?,
            element: PhantomData,
        })
    }
}

impl<T> Deref for Shared<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, starts as zeroes and holds that many `T`, whose cells
        // allow the program's writes.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.memory.len() / size_of::<T>()) }
    }
}

/// An array that the process fills, and the program then only reads.
pub struct Snapshot<T: Pod> {
    pub array: Array<MapData, Plain<T>>,
    memory: MmapMut,
}

impl<T: Pod> Snapshot<T> {
    pub fn new(len: u32) -> io::Result<Self> {
        let array = Array::create(len, BPF_F_MMAPABLE | BPF_F_INNER_MAP).map_err(io::Error::other)?;
        let fd = array.map().fd().as_fd().as_raw_fd();
        // SAFETY: nobody else writes to the array.
        let memory = unsafe { MmapOptions::new().len(len as usize * size_of::<T>()).map_mut(fd)? };
        Ok(Self { array, memory })
    }

    pub fn elements_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.memory)
    }
}

impl Memory for Snapshot<Line> {
    fn lines(&self) -> &[Line] {
        bytemuck::cast_slice(&self.memory)
    }

    fn lines_mut(&mut self) -> &mut [Line] {
        self.elements_mut()
    }
}

/// Memory for a location table that XDP can read too.
pub fn allocate_table(lines: u32) -> io::Result<Box<dyn Memory>> {
    Ok(Box::new(Snapshot::<Line>::new(lines)?))
}
