//! Two namespaces with two links between them.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsRawFd;

use dgw::lab::Namespace;
use rtnetlink::{LinkUnspec, LinkVeth};

const fn addresses(host: u8) -> [IpAddr; 2] {
    [IpAddr::V4(Ipv4Addr::new(10, 77, 1, host)), IpAddr::V4(Ipv4Addr::new(10, 77, 2, host))]
}

/// The gateway's addresses, and its peer's.
pub const NEAR: [IpAddr; 2] = addresses(1);
pub const FAR: [IpAddr; 2] = addresses(2);

pub struct Paths {
    pub near: Namespace,
    pub far: Namespace,
}

impl Paths {
    pub fn new() -> Self {
        let [near, far] = [(); 2].map(|()| Namespace::new().unwrap());
        let far_file = far.run(|| File::open("/proc/thread-self/ns/net")).unwrap();
        for path in 0..2 {
            let [near_end, far_end] = ["near", "far"].map(|side| format!("{side}{path}"));
            let pair = LinkVeth::new(&near_end, &far_end).build();
            let moved = LinkUnspec::new_with_name(&far_end).setns_by_fd(far_file.as_raw_fd()).build();
            near.netlink(async |netlink| {
                netlink.link().add(pair).execute().await?;
                netlink.link().set(moved).execute().await
            })
            .unwrap();
            near.configure(&near_end, &[NEAR[path]]).unwrap();
            far.configure(&far_end, &[FAR[path]]).unwrap();
        }
        Self { near, far }
    }

    /// Takes down the link to this one of [`FAR`].
    pub fn cut(&self, address: IpAddr) {
        let path = FAR.iter().position(|&far| far == address).unwrap();
        let down = LinkUnspec::new_with_name(&format!("far{path}")).down().build();
        self.far.netlink(async |netlink| netlink.link().set(down).execute().await).unwrap();
    }
}
