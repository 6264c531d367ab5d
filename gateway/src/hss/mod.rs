//! The built-in HSS (TS 29.228). `docs/hss.md` describes it.
//!
//! Nothing here reads or writes a database. The store puts the subscriptions that some requests need on a
//! [`Shelf`], the procedures work on that, and the store saves what has changed before any answer leaves.

pub mod file;
mod identifier;
pub mod milenage;
mod notice;
mod procedure;
pub mod profile;
mod provision;
mod restoration;
mod shelf;
mod show;
mod state;
mod subscription;
#[cfg(test)]
mod tests;
mod vault;
mod written;

pub use identifier::{Identifier, Sought};
pub use notice::{Notice, Reason, Sequel};
pub use procedure::{Context, Question};
pub use provision::{Draft, Effect, Form};
pub use shelf::{Record, RecordId, Shelf};
pub use state::{Server, State};
pub use subscription::Subscription;
pub use vault::Vault;
pub use written::Defaults;
