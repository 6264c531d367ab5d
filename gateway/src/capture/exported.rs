//! Wireshark's exported PDUs: whole messages, each with tags that name its dissector and its two ends. A trace
//! has no TCP segments to show, and this way it need not invent any.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};

use crate::wire::Message;

const END: u16 = 0;
const DISSECTOR: u16 = 12;
/// For each of these three, the next number is the destination's.
const IPV4_SOURCE: u16 = 20;
const IPV6_SOURCE: u16 = 22;
const SOURCE_PORT: u16 = 25;
const PORT_TYPE: u16 = 24;
const TCP: u32 = 2;
/// Wireshark refuses a whole file for one packet that is longer.
const MAX_PACKET: usize = 1 << 18;
const MAX_COMMENT: usize = 1000;

/// What follows the tags.
pub(super) fn payload(mut packet: &[u8]) -> Option<&[u8]> {
    loop {
        let (&[a, b, c, d], rest) = packet.split_first_chunk()?;
        packet = rest.get(usize::from(u16::from_be_bytes([c, d]))..)?;
        if u16::from_be_bytes([a, b]) == END {
            return Some(packet);
        }
    }
}

/// A pcapng file that is whole after each message.
pub struct Writer<W: Write>(PcapNgWriter<W>);

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let nanoseconds = InterfaceDescriptionOption::IfTsResol(9);
        let interface = InterfaceDescriptionBlock {
            linktype: DataLink::WIRESHARK_UPPER_PDU,
            snaplen: MAX_PACKET as u32,
            options: vec![nanoseconds],
        };
        let mut file = PcapNgWriter::new(out).map_err(unwrap_io)?;
        file.write_pcapng_block(interface).map_err(unwrap_io)?;
        file.get_mut().flush().map(|()| Self(file))
    }

    /// `timestamp` counts from 1970, and `ends` are the source and the destination.
    pub fn write(
        &mut self,
        message: &Message,
        timestamp: Duration,
        ends: Option<[SocketAddr; 2]>,
        comment: &str,
    ) -> io::Result<()> {
        let mut data = Vec::new();
        let mut tag = |kind: u16, value: &[u8]| {
            data.extend([&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat())
        };
        tag(DISSECTOR, b"diameter");
        tag(PORT_TYPE, &TCP.to_be_bytes());
        for (end, step) in ends.iter().flatten().zip(0..) {
            match end.ip() {
                IpAddr::V4(address) => tag(IPV4_SOURCE + step, &address.octets()),
                IpAddr::V6(address) => tag(IPV6_SOURCE + step, &address.octets()),
            }
            tag(SOURCE_PORT + step, &u32::from(end.port()).to_be_bytes());
        }
        tag(END, &[]);
        data.extend(message.bytes());
        let comment = &comment[..comment.floor_char_boundary(MAX_COMMENT)];
        let packet = EnhancedPacketBlock {
            interface_id: 0,
            timestamp,
            original_len: data.len() as u32,
            data: data[..data.len().min(MAX_PACKET)].into(),
            options: Vec::from_iter(
                (!comment.is_empty()).then(|| EnhancedPacketOption::Comment(comment.into())),
            ),
        };
        self.0.write_pcapng_block(packet).map_err(unwrap_io)?;
        self.0.get_mut().flush()
    }
}

fn unwrap_io(error: pcap_file::PcapError) -> io::Error {
    if let pcap_file::PcapError::IoError(error) = error { error } else { io::Error::other(error) }
}
