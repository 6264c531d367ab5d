//! What an interface's driver, offloads and MTU mean for the fast path.

use gateway_ebpf::conn::MAX_FRAME;

use super::Level::{Fault, Ok, Warning};
use super::{Finding, Interface};
use crate::config::Attach;

/// Ethernet's header, with two VLAN tags.
const MAX_MTU: u32 = MAX_FRAME - 22;
/// Past about this a frame does not fit a page with XDP's headroom.
const ONE_BUFFER: u32 = 3498;
const VLAN_DRIVER: &str = "802.1Q VLAN Support";

/// `all` are the interfaces of its namespace.
pub fn of(interface: &Interface, all: &[Interface], mode: Attach) -> Vec<Finding> {
    let Interface { name, driver, mtu, .. } = interface;
    let linked = all.iter().find(|other| Some(other.index) == interface.link);
    let about = |(level, text): (super::Level, String)| level.about(name, text);
    if !interface.is_ethernet {
        return vec![about((
            Fault,
            "it is not Ethernet, and XDP adopts nothing on loopback or in a tunnel".into(),
        ))];
    } else if let Some(parent) = linked.filter(|_| driver == VLAN_DRIVER) {
        return vec![about((Fault, format!("it is a VLAN: name its parent, {}", parent.name)))];
    }

    let lack = interface.xdp.and_then(|xdp| match () {
        () if !xdp.runs => Some("has no XDP"),
        () if !xdp.redirects => Some("cannot redirect XDP's frames"),
        () if !xdp.takes_fragments && *mtu > ONE_BUFFER => Some("has no XDP at this MTU"),
        () => None,
    });
    let loses_frames = interface.xdp.is_some_and(|xdp| xdp.runs && !xdp.redirects);
    let attaching = match (lack, mode) {
        (_, Attach::Generic) => (Ok, format!("driver {driver}, with generic XDP as configured")),
        (Some(lack), _) if mode == Attach::Native || loses_frames => {
            (Fault, format!("driver {driver} {lack}: set mode = \"generic\""))
        }
        (Some(lack), _) => {
            (Warning, format!("driver {driver} {lack}, so it runs in generic mode, which is slower"))
        }
        (None, _) if interface.xdp.is_none() => {
            (Ok, format!("driver {driver}; before Linux 6.3 only a try shows whether it has XDP"))
        }
        (None, _) => (Ok, format!("driver {driver} has XDP")),
    };
    let size = match *mtu > MAX_MTU {
        true => (
            Warning,
            format!("MTU {mtu} allows frames that XDP does not take: ip link set {name} mtu {MAX_MTU}"),
        ),
        false => (Ok, format!("MTU {mtu}")),
    };
    let state = (!interface.is_up).then(|| (Fault, format!("it is down: ip link set {name} up")));
    let program = interface.program.as_ref().map(|(id, program)| match program.as_deref() {
        Some("dgw_xdp") => (Ok, "a gateway's XDP program is attached".into()),
        Some(other) => {
            (Fault, format!("the XDP program {other:?} is attached, and an interface has only one"))
        }
        None => {
            (Warning, format!("XDP program {id} is attached: unless it is this gateway's, it is in the way"))
        }
    });

    let has_vlans =
        all.iter().any(|other| other.driver == VLAN_DRIVER && other.link == Some(interface.index));
    let is_generic = lack.is_some() || mode == Attach::Generic;
    let far_end = match linked {
        _ if driver != "veth" => None,
        None => {
            Some((Warning, "its other end, in another namespace, needs: ethtool -K END tx off gro on".into()))
        }
        Some(end) if end.offloads_checksum || !end.has_gro => Some((
            Fault,
            format!(
                "its other end sends no checksums, or takes no XDP frames: ethtool -K {} tx off gro on",
                end.name
            ),
        )),
        Some(_) => None,
    };
    let offloads = [
        interface
            .has_lro
            .then(|| (Warning, format!("LRO merges frames before XDP: ethtool -K {name} lro off"))),
        (interface.has_gro && is_generic)
            .then(|| (Warning, format!("GRO merges frames before generic XDP: ethtool -K {name} gro off"))),
        (interface.strips_vlan && has_vlans)
            .then(|| (Fault, format!("VLAN tags are stripped before XDP: ethtool -K {name} rxvlan off"))),
        far_end,
    ];
    let no_offload = offloads.iter().all(Option::is_none).then(|| (Ok, "no offload is in the way".into()));
    [state, Some(attaching), program, Some(size), no_offload]
        .into_iter()
        .chain(offloads)
        .flatten()
        .map(about)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::super::interface::Xdp;
    use super::*;

    /// The tests in `tests/xdp` have real veths. These are the cards that no test machine has.
    #[test]
    fn each_obstacle_is_named_with_its_cure() {
        let able = Xdp { runs: true, redirects: true, takes_fragments: false };
        let card = || Interface {
            name: "eth0".into(),
            index: 2,
            is_ethernet: true,
            is_up: true,
            mtu: 1500,
            xdp: Some(able),
            has_gro: true,
            ..Default::default()
        };
        let vlan = Interface { driver: VLAN_DRIVER.into(), link: Some(2), index: 3, ..card() };
        let unable = Interface { xdp: Some(Xdp { runs: false, ..able }), ..card() };
        for (interface, mode, level, words) in [
            (card(), Attach::Auto, Ok, "no offload"),
            (unable.clone(), Attach::Auto, Warning, "eth0 gro off"),
            (unable, Attach::Native, Fault, "has no XDP: set mode"),
            (
                Interface { xdp: Some(Xdp { redirects: false, ..able }), ..card() },
                Attach::Auto,
                Fault,
                "cannot redirect",
            ),
            (Interface { mtu: 9000, ..card() }, Attach::Native, Fault, "at this MTU"),
            (Interface { has_lro: true, ..card() }, Attach::Auto, Warning, "eth0 lro off"),
            (Interface { strips_vlan: true, ..card() }, Attach::Auto, Fault, "eth0 rxvlan off"),
            (
                Interface { program: Some((7, Some("cilium".into()))), ..card() },
                Attach::Auto,
                Fault,
                "\"cilium\"",
            ),
            (vlan.clone(), Attach::Auto, Fault, "its parent, eth0"),
        ] {
            let findings = of(&interface, &[card(), vlan.clone()], mode);
            let worst = [Fault, Warning, Ok]
                .into_iter()
                .find(|&level| findings.iter().any(|finding| finding.level == level));
            assert!(
                worst == Some(level) && findings.iter().any(|finding| finding.text.contains(words)),
                "{findings:?}"
            );
        }
    }
}
