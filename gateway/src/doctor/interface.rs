//! What the kernel says of its network interfaces.

use std::io::{self, Read};

use futures_util::TryStreamExt;
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage, LinkXdp};
use socket2::{Domain, Socket, Type};

use crate::sys::{self, Ethtool};

const FLAG_STRIPS_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;

#[derive(Clone, Default)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub is_ethernet: bool,
    pub is_up: bool,
    pub mtu: u32,
    pub driver: String,
    /// A VLAN's parent or a veth's other end, if that is in this namespace.
    pub link: Option<u32>,
    /// The attached XDP program's id, and its name if we may read that.
    pub program: Option<(u32, Option<String>)>,
    /// `None` before Linux 6.3.
    pub xdp: Option<Xdp>,
    pub has_lro: bool,
    pub has_gro: bool,
    pub strips_vlan: bool,
    pub offloads_checksum: bool,
}

/// What the driver can do.
#[derive(Clone, Copy)]
pub struct Xdp {
    pub runs: bool,
    pub redirects: bool,
    /// Frames that take several buffers.
    pub takes_fragments: bool,
}

impl Interface {
    pub fn all() -> io::Result<Vec<Self>> {
        let links: Vec<_> =
            tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
                let (connection, netlink, _) = rtnetlink::new_connection()?;
                tokio::spawn(connection);
                netlink.link().get().execute().try_collect().await.map_err(io::Error::other)
            })?;
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        Ok(links.iter().map(|link| Self::of(link, &socket)).collect())
    }

    fn of(link: &LinkMessage, socket: &Socket) -> Self {
        let mut this = Self {
            index: link.header.index,
            is_ethernet: link.header.link_layer_type == LinkLayerType::Ether,
            is_up: link.header.flags.contains(LinkFlags::Up),
            xdp: xdp_features(link.header.index),
            ..Self::default()
        };
        let is_abroad =
            link.attributes.iter().any(|attribute| matches!(attribute, LinkAttribute::LinkNetNsId(_)));
        for attribute in &link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => this.name.clone_from(name),
                LinkAttribute::Mtu(mtu) => this.mtu = *mtu,
                LinkAttribute::Link(index) if !is_abroad => this.link = Some(*index),
                LinkAttribute::Xdp(all) => {
                    let id = all
                        .iter()
                        .find_map(|each| if let LinkXdp::ProgId(id) = each { Some(*id) } else { None });
                    this.program = id.map(|id| (id, program_name(id)));
                }
                _ => {}
            }
        }
        let ask = |command| sys::ethtool(socket, &this.name, command, 0).unwrap_or(0);
        Self {
            driver: sys::driver(socket, &this.name).unwrap_or_else(|_| "unknown".into()),
            has_lro: ask(Ethtool::Flags) & FLAG_LRO != 0,
            strips_vlan: ask(Ethtool::Flags) & FLAG_STRIPS_VLAN != 0,
            has_gro: ask(Ethtool::Gro) != 0,
            offloads_checksum: ask(Ethtool::TransmitChecksum) != 0,
            ..this
        }
    }
}

fn program_name(id: u32) -> Option<String> {
    aya::programs::loaded_programs()
        .flatten()
        .find(|program| program.id() == id)?
        .name_as_str()
        .map(Into::into)
}

/// From the generic netlink family `netdev`.
fn xdp_features(index: u32) -> Option<Xdp> {
    const CONTROLLER: u16 = 16;
    let family = ask_netlink(CONTROLLER, 3, (2, b"netdev\0\0"), 1)?;
    let features = ask_netlink(u16::from_ne_bytes(*family.first_chunk()?), 1, (1, &index.to_ne_bytes()), 3)?;
    let has = |bit: u32| features.first_chunk().is_some_and(|&bits| u64::from_ne_bytes(bits) >> bit & 1 != 0);
    Some(Xdp { runs: has(0), redirects: has(1), takes_fragments: has(5) })
}

/// Sends a command with one attribute, and returns the answer's attribute of the `wanted` type.
fn ask_netlink(family: u16, command: u8, (kind, value): (u16, &[u8]), wanted: u16) -> Option<Vec<u8>> {
    const HEADERS_LEN: usize = 20;
    let attribute = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    let len = ((HEADERS_LEN + attribute.len()) as u32).to_ne_bytes();
    let flags = (libc::NLM_F_REQUEST as u16).to_ne_bytes();
    let request =
        [&len[..], &family.to_ne_bytes(), &flags, &[0; 8], &[command, 1, 0, 0], &attribute].concat();
    let mut socket =
        Socket::new(libc::AF_NETLINK.into(), Type::DGRAM, Some(libc::NETLINK_GENERIC.into())).ok()?;
    let mut answer = [0; 8192];
    let len = socket.send(&request).and_then(|_| socket.read(&mut answer)).ok()?;
    let mut rest = answer.get(HEADERS_LEN..len).filter(|_| answer[4..6] == family.to_ne_bytes())?;
    loop {
        let &[a, b, c, d] = rest.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..len)?;
        if u16::from_ne_bytes([c, d]) == wanted {
            return Some(value.into());
        }
        rest = rest.get(len.next_multiple_of(4)..)?;
    }
}
