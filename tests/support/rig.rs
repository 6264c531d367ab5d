//! A gateway in a network namespace, with its peers in others.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use dgw::lab::load::{Generator, Plan};
use dgw::lab::{Cable, Hss, Namespace, Peer, Site};

use super::gateway::{Files, Gateway};
use super::host;

pub const PORT: u16 = 3868;

pub struct Rig {
    pub home: Namespace,
    /// Where the call servers are, and where the HSSs are. It may be the same site.
    pub clients: Site,
    pub servers: Site,
    pub is_v6: bool,
}

impl Rig {
    /// Call servers and HSSs on different interfaces.
    pub fn new(cable: Cable) -> Self {
        let home = Namespace::new().unwrap();
        let [clients, servers] = [1, 2].map(|number| Site::cabled(&home, number, cable).unwrap());
        Self { home, clients, servers, is_v6: false }
    }

    pub fn listener(&self) -> TcpListener {
        self.servers.namespace.run(|| TcpListener::bind((self.servers.address(self.is_v6), 0))).unwrap()
    }

    pub fn hss(&self, name: &str) -> Hss {
        self.servers
            .namespace
            .run(|| Hss::start((self.servers.address(self.is_v6), 0).into(), &host(name)))
            .unwrap()
    }

    /// Listens, and lets any name in from the sites.
    pub fn access(&self) -> String {
        format!(
            "[[listen]]\naddress = '[::]:{PORT}'\n[[peer]]\nhost = '*'\nallow = ['10.77.0.0/16', 'fd77::/16']\n"
        )
    }

    /// A `[fast_path]` section for both sites, which further keys may follow.
    pub fn fast_path(&self) -> String {
        let mut interfaces = vec![self.clients.gateway_interface(), self.servers.gateway_interface()];
        interfaces.dedup();
        format!("[fast_path]\ninterfaces = {interfaces:?}\nrequired = true\n")
    }

    /// `config` is followed by [`Self::access`].
    pub fn start(&self, config: &str, locations: &str) -> Gateway {
        Gateway::launch(
            Arc::new(Files::new(&(config.to_owned() + &self.access()), locations)),
            Some(&self.home),
            |_| (),
        )
    }

    /// The gateway, as call servers see it.
    pub fn address(&self) -> SocketAddr {
        (self.clients.gateway_address(self.is_v6), PORT).into()
    }

    pub fn client(&self, name: &str) -> Peer {
        self.clients.namespace.run(|| Peer::connect(self.address(), &host(name))).unwrap()
    }

    pub fn generator(&self, plan: &Plan) -> Generator {
        self.clients.namespace.run(|| Generator::connect(self.address(), plan)).unwrap()
    }
}

/// Waits until XDP owns so many connections, and routes by the present view.
#[track_caller]
pub fn wait_for_xdp(gateway: &Gateway, connections: u64) {
    gateway.wait_for("dgw_fast_path_connections", connections);
    gateway.wait_for("dgw_fast_path_current", 1);
}
