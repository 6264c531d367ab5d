//! SCTP's DATA chunks (RFC 9260 3.3.1), read from captured frames.

use std::net::IpAddr;

use etherparse::{IpNumber, NetSlice, SlicedPacket};

const COMMON_HEADER_LEN: usize = 12;
const DATA: u8 = 0;

pub struct Data {
    pub to: IpAddr,
    pub stream: u16,
    pub ppid: u32,
    pub bytes: Vec<u8>,
}

impl Data {
    /// None, unless the frame has SCTP over IPv4.
    pub fn all_in(frame: &[u8]) -> Vec<Self> {
        let ip = match SlicedPacket::from_ethernet(frame).map(|packet| packet.net) {
            Ok(Some(NetSlice::Ipv4(ip))) if ip.payload().ip_number == IpNumber::SCTP => ip,
            _ => return Vec::new(),
        };
        let (mut rest, mut chunks) = (&ip.payload().payload[COMMON_HEADER_LEN..], Vec::new());
        while let Some(&[kind, _, high, low]) = rest.first_chunk() {
            let len = usize::from(u16::from_be_bytes([high, low]));
            if kind == DATA {
                chunks.push(Self {
                    to: ip.header().destination_addr().into(),
                    stream: u16::from_be_bytes([rest[8], rest[9]]),
                    ppid: u32::from_be_bytes([rest[12], rest[13], rest[14], rest[15]]),
                    bytes: rest[16..len].to_vec(),
                });
            }
            rest = &rest[len.next_multiple_of(4)..];
        }
        chunks
    }
}
