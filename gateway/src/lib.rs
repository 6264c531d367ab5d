//! A Diameter gateway, routing agent and subscriber locator. `docs/architecture.md` is the map.
//!
//! A module uses only those that are declared before it.

// Values, files and protocol. No sockets and no runtime. Protocol code is given the time.
pub mod inbox;
pub mod text;
pub mod time;

pub mod table;
pub mod wire;

pub mod capture;
pub mod cx;

pub mod config;
pub mod metrics;

pub mod locate;
pub mod peer;

pub mod route;

pub mod hss;

// The outside world.
pub mod sys;
pub mod trust;

pub mod fastpath;
pub mod store;

pub mod doctor;
pub mod transport;

pub mod agent;

pub mod admin;
pub mod lab;

pub mod cli;
