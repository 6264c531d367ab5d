//! Simulated peers and networks, for `dgw demo`, `dgw bench` and the tests.

mod cx;
mod hss;
pub mod load;
mod network;
mod peer;

pub use cx::{Query, SERVER, User};
pub use hss::{Answerer, Hss, success};
pub use network::{Cable, Namespace, Site};
pub use peer::Peer;

/// The realm of the lab's peers and users.
pub const REALM: &str = "ims.example.org";
