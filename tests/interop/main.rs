//! The gateway against software that others wrote.

#[path = "../rivals/mod.rs"]
mod rivals;
#[path = "../support/mod.rs"]
mod support;

mod relays;
