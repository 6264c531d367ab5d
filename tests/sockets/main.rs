//! The `dgw` program on loopback. None of this needs root.

#[path = "../support/mod.rs"]
mod support;
