//! Memory that several CPUs, and both sides of the kernel boundary, use at once.
//!
//! `core::sync::atomic` has no read-modify-write on the BPF target, hence these.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;

use bytemuck::Zeroable;

macro_rules! word {
    ($(#[$doc:meta])* $name:ident, $int:ty, $atomic:ident) => {
        $(#[$doc])*
        #[derive(Default, Zeroable)]
        #[repr(transparent)]
        pub struct $name(UnsafeCell<$int>);

        // SAFETY: every access is atomic.
        unsafe impl Sync for $name {}

        #[cfg(not(target_arch = "bpf"))]
        const _: () = {
            use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};
            use core::sync::atomic::$atomic;

            impl $name {
                #[inline]
                fn atomic(&self) -> &$atomic {
                    // SAFETY: the cell is aligned, and all access goes through here.
                    unsafe { $atomic::from_ptr(self.0.get()) }
                }
                #[inline]
                pub fn get(&self) -> $int {
                    self.atomic().load(Acquire)
                }
                #[inline]
                pub fn set(&self, value: $int) {
                    self.atomic().store(value, Release)
                }
                #[inline]
                pub fn swap(&self, value: $int) -> $int {
                    self.atomic().swap(value, SeqCst)
                }
                #[inline]
                pub fn fetch_add(&self, value: $int) -> $int {
                    self.atomic().fetch_add(value, SeqCst)
                }
                #[inline]
                pub fn fetch_or(&self, value: $int) -> $int {
                    self.atomic().fetch_or(value, SeqCst)
                }
                #[inline]
                pub fn replace_if(&self, old: $int, new: $int) -> bool {
                    self.atomic().compare_exchange(old, new, SeqCst, SeqCst).is_ok()
                }
            }
        };

        #[cfg(target_arch = "bpf")]
        const _: () = {
            use core::intrinsics::AtomicOrdering::SeqCst;
            use core::intrinsics::{atomic_cxchg, atomic_or, atomic_xadd, atomic_xchg};

            impl $name {
                #[inline(always)]
                pub fn get(&self) -> $int {
                    // SAFETY: an aligned load is a single BPF instruction.
                    unsafe { self.0.get().read_volatile() }
                }
                #[inline(always)]
                pub fn set(&self, value: $int) {
                    // SAFETY: an aligned store is a single BPF instruction.
                    unsafe { self.0.get().write_volatile(value) }
                }
                #[inline(always)]
                pub fn swap(&self, value: $int) -> $int {
                    // SAFETY: the cell is aligned and live.
                    unsafe { atomic_xchg::<_, { SeqCst }>(self.0.get(), value) }
                }
                #[inline(always)]
                pub fn fetch_add(&self, value: $int) -> $int {
                    // SAFETY: the cell is aligned and live.
                    unsafe { atomic_xadd::<_, _, { SeqCst }>(self.0.get(), value) }
                }
                #[inline(always)]
                pub fn fetch_or(&self, value: $int) -> $int {
                    // SAFETY: the cell is aligned and live.
                    unsafe { atomic_or::<_, _, { SeqCst }>(self.0.get(), value) }
                }
                #[inline(always)]
                pub fn replace_if(&self, old: $int, new: $int) -> bool {
                    // SAFETY: the cell is aligned and live.
                    unsafe { atomic_cxchg::<_, { SeqCst }, { SeqCst }>(self.0.get(), old, new).1 }
                }
            }
        };

        impl $name {
            /// Adds without a locked instruction. Only for a word with one writer at a time.
            #[inline(always)]
            pub fn advance(&self, by: $int) {
                self.set(self.get().wrapping_add(by));
            }
        }
    };
}

word!(
    /// A shared `u32`.
    Word32, u32, AtomicU32
);
word!(
    /// A shared `u64`.
    Word64, u64, AtomicU64
);

/// A try-lock. The kernel's own spin locks are not allowed in maps that userspace maps.
#[derive(Zeroable)]
#[repr(transparent)]
pub struct Lock(Word32);

impl Lock {
    #[inline(always)]
    pub fn try_acquire(&self) -> bool {
        self.0.get() == 0 && self.0.replace_if(0, 1)
    }

    #[inline(always)]
    pub fn release(&self) {
        self.0.swap(0);
    }
}

/// Shared bytes. Each user names the lock or the index that makes a range its own.
#[derive(Zeroable)]
#[repr(C, align(8))]
pub struct Bytes<const N: usize>(UnsafeCell<[u8; N]>);

// SAFETY: no reference to the bytes is ever handed out; they are only copied through raw pointers.
unsafe impl<const N: usize> Sync for Bytes<N> {}

impl<const N: usize> Bytes<N> {
    #[inline(always)]
    pub fn as_ptr(&self) -> *mut u8 {
        self.0.get().cast()
    }
}

/// Positions wrap at `N`, so that a buffer serves as a ring too.
#[cfg(not(target_arch = "bpf"))]
impl<const N: usize> Bytes<N> {
    pub fn write(&self, at: u32, bytes: &[u8]) {
        assert!(bytes.len() <= N);
        let at = at as usize % N;
        let (first, second) = bytes.split_at(bytes.len().min(N - at));
        // SAFETY: `first` fits between `at` and the end, and `second` is no longer than `at`.
        unsafe {
            self.as_ptr().add(at).copy_from_nonoverlapping(first.as_ptr(), first.len());
            self.as_ptr().copy_from_nonoverlapping(second.as_ptr(), second.len());
        }
    }

    pub fn read(&self, at: u32, into: &mut [u8]) {
        assert!(into.len() <= N);
        let at = at as usize % N;
        let (first, second) = into.split_at_mut(into.len().min(N - at));
        // SAFETY: as in `write`.
        unsafe {
            self.as_ptr().add(at).copy_to_nonoverlapping(first.as_mut_ptr(), first.len());
            self.as_ptr().copy_to_nonoverlapping(second.as_mut_ptr(), second.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_wrap_at_the_end() {
        let ring = Bytes::<8>::zeroed();
        ring.write(14, b"abcde");
        let mut all = [0; 8];
        ring.read(0, &mut all);
        assert_eq!(&all, b"cde\0\0\0ab");
        ring.read(6, &mut all[..5]);
        assert_eq!(&all[..5], b"abcde");
    }
}
