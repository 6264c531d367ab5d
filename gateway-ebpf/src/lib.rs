//! What the XDP program and the `dgw` process must agree on: the layout of their shared memory, and
//! every rule that both apply. It is compiled into both and tested on the host.
//!
//! Loops here have fixed bounds and nothing can panic, because the kernel's verifier insists.

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(core_intrinsics), allow(internal_features))]

pub mod cell;
pub mod conn;
pub mod diameter;
pub mod hash;
pub mod identity;
pub mod lane;
pub mod load;
pub mod number;
pub mod pending;
pub mod plan;
pub mod reason;
pub mod table;
pub mod tally;
pub mod tcp;
pub mod text;
