//! The gateway against software that others wrote.

#[path = "../rivals/mod.rs"]
mod rivals;
#[path = "../support/mod.rs"]
mod support;

mod busy;
mod network;
mod sip;
mod tap;

mod browser;
mod captures;
mod dictionary;
mod free_diameter;
mod hss;
mod kamailio;
mod otp;
mod prometheus;
mod relays;
mod tshark;
