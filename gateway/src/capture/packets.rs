//! The Diameter messages in a pcap or pcapng file.

use std::collections::HashMap;
use std::net::IpAddr;

use etherparse::{EtherType, IpNumber, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

use super::exported;
use crate::wire::Message;

const MAX_MESSAGE: usize = 1 << 22;

/// `None` if it is neither. They are in order. A TCP stream is followed until a segment is missing, and again from the next that starts a
/// message.
pub fn from_capture(file: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut streams = Streams::default();
    if let Ok(mut reader) = PcapReader::new(file) {
        let link = reader.header().datalink;
        while let Some(Ok(packet)) = reader.next_raw_packet() {
            streams.on_frame(link, &packet.data);
        }
    } else {
        let (mut reader, mut links) = (PcapNgReader::new(file).ok()?, Vec::new());
        while let Some(Ok(block)) = reader.next_block() {
            match block {
                Block::SectionHeader(_) => links.clear(),
                Block::InterfaceDescription(interface) => links.push(interface.linktype),
                Block::EnhancedPacket(packet) if (packet.interface_id as usize) < links.len() => {
                    streams.on_frame(links[packet.interface_id as usize], &packet.data);
                }
                _ => {}
            }
        }
    }
    Some(streams.messages)
}

/// Addresses and ports.
type Direction = ([IpAddr; 2], [u8; 4]);

#[derive(Default)]
struct Streams {
    /// The next sequence number, and the start of a message.
    open: HashMap<Direction, (u32, Vec<u8>)>,
    messages: Vec<Vec<u8>>,
}

impl Streams {
    fn on_frame(&mut self, link: DataLink, frame: &[u8]) -> Option<()> {
        let after = |type_at: usize, len: usize| {
            let ether_type = EtherType(u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?));
            Some(LaxSlicedPacket::from_ether_type(ether_type, frame.get(len..)?))
        };
        let packet = match link {
            DataLink::WIRESHARK_UPPER_PDU => {
                self.messages
                    .extend(Message::all(exported::payload(frame)?).map(|message| message.bytes().to_vec()));
                return Some(());
            }
            DataLink::ETHERNET => after(12, 14),
            DataLink::LINUX_SLL => after(14, 16),
            DataLink::LINUX_SLL2 => after(0, 20),
            DataLink::NULL | DataLink::LOOP => LaxSlicedPacket::from_ip(frame.get(4..)?).ok(),
            _ => LaxSlicedPacket::from_ip(frame).ok(),
        }?;
        let (addresses, ip) = match packet.net.as_ref()? {
            LaxNetSlice::Ipv4(ip) => {
                ([ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from), ip.payload())
            }
            LaxNetSlice::Ipv6(ip) => {
                ([ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from), ip.payload())
            }
            _ => return None,
        };
        let key = (addresses, *ip.payload.first_chunk()?);
        if let Some(TransportSlice::Tcp(tcp)) = &packet.transport {
            self.on_data(key, Some(tcp.sequence_number()), tcp.payload());
        } else if ip.ip_number == IpNumber::SCTP {
            const DATA: u8 = 0;
            let mut chunks = ip.payload.get(12..)?;
            while let Some(&[kind, _, high, low]) = chunks.first_chunk() {
                let len = usize::from(u16::from_be_bytes([high, low])).max(4);
                if kind == DATA {
                    self.on_data(key, None, chunks.get(16..len)?);
                }
                chunks = chunks.get(len.next_multiple_of(4)..)?;
            }
        }
        Some(())
    }

    fn on_data(&mut self, key: Direction, seq: Option<u32>, mut data: &[u8]) {
        let (next, stream) = self.open.entry(key).or_insert((seq.unwrap_or(0), Vec::new()));
        let behind = seq.map_or(0, |seq| next.wrapping_sub(seq) as usize);
        if behind <= MAX_MESSAGE {
            data = data.get(behind..).unwrap_or_default();
        } else {
            stream.clear();
            *next = seq.unwrap_or(0);
        }
        *next = next.wrapping_add(data.len() as u32);
        stream.extend_from_slice(data);
        loop {
            match Message::first(stream, MAX_MESSAGE)
                .map(|message| message.map(|message| message.bytes().len()))
            {
                Ok(Some(len)) => self.messages.push(stream.drain(..len).collect()),
                Ok(None) => return,
                Err(_) => return stream.clear(),
            }
        }
    }
}
