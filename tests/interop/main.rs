//! The gateway against software that others wrote.

#[path = "../rivals/mod.rs"]
mod rivals;
#[path = "../support/mod.rs"]
mod support;

mod network;
mod sip;
mod tap;

mod captures;
mod dictionary;
mod free_diameter;
mod hss;
mod kamailio;
mod otp;
mod relays;
mod tshark;
