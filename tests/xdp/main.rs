//! The `dgw` program with XDP, in network namespaces, with the kernel's own sockets as its peers.

#[path = "../support/mod.rs"]
mod support;
