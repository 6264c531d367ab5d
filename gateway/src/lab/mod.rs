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
/// K and OPc of the first test set in TS 35.208, as two cells.
pub const KEYS: &str = "465b5ce8b199b49faa5f0a2ee238a6bc,cd63cb71954a9f4e48a5994e37a02baf";

/// Where the user with this number is.
pub fn pool_of(user: u64) -> &'static str {
    if user.is_multiple_of(2) { "east" } else { "west" }
}
