//! Network namespaces joined by veth. They have no names, so they vanish with the process.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags};
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute};
use rtnetlink::{Handle, LinkUnspec, LinkVeth};
use socket2::{Domain, Socket, Type};

use crate::sys::{self, Ethtool};

#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// A new one, with loopback up.
    pub fn new() -> io::Result<Self> {
        let file = sys::on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        })?;
        let namespace = Self(file.into());
        namespace.configure("lo", &[])?;
        Ok(namespace)
    }

    /// Moves this thread here. The sockets, threads and processes that it then makes are here too.
    pub fn enter(&self) -> io::Result<()> {
        Ok(setns(&*self.0, CloneFlags::CLONE_NEWNET)?)
    }

    /// Does `work` here.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        sys::on_own_thread(|| self.enter().and_then(|()| work()))
    }

    /// `key` is like `net/ipv4/tcp_sack`.
    pub fn sysctl(&self, key: &str, value: &str) -> io::Result<()> {
        self.run(|| fs::write(format!("/proc/sys/{key}"), value))
    }

    pub fn netlink(
        &self,
        work: impl AsyncFnOnce(Handle) -> Result<(), rtnetlink::Error> + Send,
    ) -> io::Result<()> {
        self.run(|| {
            tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
                let (connection, handle, _) = rtnetlink::new_connection()?;
                tokio::spawn(connection);
                work(handle).await.map_err(io::Error::other)
            })
        })
    }

    /// Gives an interface addresses, in a /24 or a /64, and brings it up.
    pub fn configure(&self, interface: &str, addresses: &[IpAddr]) -> io::Result<()> {
        let index = self.run(|| Ok(if_nametoindex(interface)?))?;
        self.netlink(async |netlink| {
            for &address in addresses {
                let mut request =
                    netlink.address().add(index, address, if address.is_ipv4() { 24 } else { 64 });
                request.message_mut().attributes.push(AddressAttribute::Flags(AddressFlags::Nodad));
                request.execute().await?;
            }
            netlink.link().set(LinkUnspec::new_with_index(index).up().build()).execute().await
        })
    }

    fn ethtool(&self, interface: &str, command: Ethtool, is_on: bool) -> io::Result<()> {
        self.run(|| {
            sys::ethtool(&Socket::new(Domain::IPV4, Type::DGRAM, None)?, interface, command, is_on.into())
                .map(drop)
        })
    }
}

#[derive(Clone, Copy)]
pub struct Cable {
    pub mtu: u32,
    pub queues: u32,
    /// Whether the far end fills in checksums and cuts segments to size, as on a real wire. Left alone,
    /// veth does neither.
    pub is_like_a_wire: bool,
}

impl Default for Cable {
    fn default() -> Self {
        Self { mtu: 1500, queues: 1, is_like_a_wire: true }
    }
}

/// A namespace with one link to the gateway's.
#[derive(Clone)]
pub struct Site {
    pub namespace: Namespace,
    number: u8,
}

impl Site {
    /// The name of its own end of the link.
    pub const INTERFACE: &str = "eth0";

    /// One that is not linked yet. `number` picks its addresses.
    pub fn new(number: u8) -> io::Result<Self> {
        Ok(Self { namespace: Namespace::new()?, number })
    }

    /// One that is linked to `gateway` by veth.
    pub fn cabled(gateway: &Namespace, number: u8, cable: Cable) -> io::Result<Self> {
        let site = Self::new(number)?;
        let queues = [LinkAttribute::NumRxQueues(cable.queues), LinkAttribute::NumTxQueues(cable.queues)];
        let mut far = LinkUnspec::new_with_name(Self::INTERFACE)
            .mtu(cable.mtu)
            .setns_by_fd(site.namespace.0.as_raw_fd())
            .build();
        far.attributes.extend(queues.clone());
        let mut near = LinkVeth::new(&site.gateway_interface(), Self::INTERFACE)
            .mtu(cable.mtu)
            .set_info_data(InfoData::Veth(InfoVeth::Peer(far)))
            .build();
        near.attributes.extend(queues);
        gateway.netlink(async |netlink| netlink.link().add(near).execute().await)?;
        site.namespace.ethtool(Self::INTERFACE, Ethtool::SetTransmitChecksum, !cable.is_like_a_wire)?;
        // An end of veth takes the frames that XDP sends only if it has GRO.
        site.namespace.ethtool(Self::INTERFACE, Ethtool::SetGro, true)?;
        gateway.ethtool(&site.gateway_interface(), Ethtool::SetGro, true)?;
        site.bring_up(gateway)?;
        Ok(site)
    }

    /// Gives both ends of the link their addresses.
    pub fn bring_up(&self, gateway: &Namespace) -> io::Result<()> {
        gateway
            .configure(&self.gateway_interface(), &[false, true].map(|is_v6| self.gateway_address(is_v6)))?;
        self.namespace.configure(Self::INTERFACE, &[false, true].map(|is_v6| self.address(is_v6)))
    }

    pub fn gateway_interface(&self) -> String {
        format!("site{}", self.number)
    }

    pub fn address(&self, is_v6: bool) -> IpAddr {
        self.host(2, is_v6)
    }

    pub fn gateway_address(&self, is_v6: bool) -> IpAddr {
        self.host(1, is_v6)
    }

    fn host(&self, host: u8, is_v6: bool) -> IpAddr {
        let v6 = Ipv6Addr::new(0xfd77, self.number.into(), 0, 0, 0, 0, 0, host.into());
        if is_v6 { v6.into() } else { [10, 77, self.number, host].into() }
    }
}
