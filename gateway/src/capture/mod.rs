//! Diameter messages in files: captures, and hexadecimal as people paste it.

mod exported;
mod hex;
mod packets;

pub use exported::Writer;
pub use hex::from_hex;
pub use packets::from_capture;
