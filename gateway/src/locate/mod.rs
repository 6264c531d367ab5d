//! Identity to pool. The rules for spelling and the table's layout are in `gateway_ebpf`, where XDP
//! shares them; escapes and wildcards are handled only here.

pub mod file;
mod identity;
mod locations;
mod origin;
mod patterns;
mod ranges;
mod row;
mod table;
#[cfg(test)]
mod tests;
mod wildcard;

pub use identity::{Identity, Spelling};
pub use locations::{Change, Locations, shape_for};
pub use origin::{Located, Origin, readings, spellings_of};
pub use patterns::{Clash, Patterns, Quota};
pub use row::Row;
pub use table::{Allocate, Found, Match, Memory, Table};
pub use wildcard::Wildcard;
