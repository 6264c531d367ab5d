//! The networks and peers that the fast path must work with.

use std::net::IpAddr;
use std::sync::Arc;

use dgw::lab::load::{Pace, Plan};
use dgw::lab::{Cable, Hss, Namespace, Peer, Site, success};
use dgw::wire::{Message, command, id};
use rtnetlink::{LinkUnspec, LinkVlan};

use crate::support::gateway::Gateway;
use crate::support::rig::{PORT, Rig, wait_for_xdp};
use crate::support::{ALICE, BOB, has_root, host, locations, text_of, wait_until};
use crate::wire::{Impairment, Wire};
use crate::{USERS, east_and_west, plan, run_cleanly, scaled};

pub fn hss_with_profile(rig: &Rig, name: &str, len: usize) -> Hss {
    let profile = vec![b'p'; len];
    let answer = move |own: &_, request: Message, out: &mut Vec<u8>| {
        let is_saa = request.header.command == command::SERVER_ASSIGNMENT;
        success(own, request, out, |answer| _ = is_saa.then(|| answer.put(id::USER_DATA, &profile)));
    };
    Hss::with(rig.listener(), &host(name), Arc::new(answer)).unwrap()
}

/// Shallow and deep traffic, with answers of several segments, is nearly all handled in XDP.
fn carries_traffic(rig: &Rig, settings: &str) -> Gateway {
    let (east, west) = (hss_with_profile(rig, "east", 3000), hss_with_profile(rig, "west", 100));
    let gateway = rig.start(
        &(rig.fast_path() + "keep_all = true\n" + settings + &east_and_west(east.address, west.address)),
        &locations(USERS),
    );
    let shallow = plan(4, 4000);
    let mut generator = rig.generator(&shallow);
    wait_for_xdp(&gateway, 6);
    let mut sent = run_cleanly(&mut generator, &shallow, &gateway).sent;
    sent += run_cleanly(&mut generator, &Plan { pace: Pace::Open(8), ..shallow }, &gateway).sent;
    assert_eq!(gateway.metric("dgw_requests_total"), sent);
    assert!(gateway.metric("dgw_requests_total xdp") * 2 > sent, "{}", gateway.metrics_like("dgw_"));
    assert_eq!(east.requests() + west.requests(), gateway.metric("dgw_answers_relayed_total"));
    gateway
}

fn with_peers_settings(settings: &[(&str, &str)]) {
    let rig = Rig::new(Cable::default());
    for (site, (key, value)) in [&rig.clients, &rig.servers]
        .into_iter()
        .flat_map(|site| settings.iter().map(move |setting| (site, setting)))
    {
        site.namespace.sysctl(&format!("net/ipv4/{key}"), value).unwrap();
    }
    carries_traffic(&rig, "");
}

macro_rules! as_root {
    ($($(#[$attribute:meta])* $name:ident: $body:expr;)*) => {$(
        #[test]
        $(#[$attribute])*
        fn $name() {
            if has_root() {
                $body;
            }
        }
    )*};
}

as_root! {
    ipv4_on_two_interfaces: carries_traffic(&Rig::new(Cable::default()), "");
    ipv6: carries_traffic(&Rig { is_v6: true, ..Rig::new(Cable::default()) }, "");
    generic_xdp: carries_traffic(&Rig::new(Cable::default()), "mode = 'generic'\n");
    fan_out_through_userspace: carries_traffic(&Rig::new(Cable::default()), "fan_out = 'userspace'\n");
    many_receive_queues: carries_traffic(&Rig::new(Cable { queues: 8, ..Cable::default() }), "mode = 'native'\n");
    jumbo_frames: carries_traffic(&Rig::new(Cable { mtu: 9000, ..Cable::default() }), "");
    peers_without_timestamps: with_peers_settings(&[("tcp_timestamps", "0")]);
    peers_without_sack: with_peers_settings(&[("tcp_sack", "0")]);
    peers_without_window_scaling: with_peers_settings(&[("tcp_window_scaling", "0")]);
    peers_without_any_option: with_peers_settings(&[("tcp_timestamps", "0"), ("tcp_sack", "0"), ("tcp_window_scaling", "0")]);
    an_mss_smaller_than_a_message: small_mss();
    #[ignore = "needs a kernel with 802.1Q; `cargo xtask vm` runs it"]
    vlan_tags: vlan();
    a_deep_pipeline_goes_to_a_socket_and_comes_back_when_it_ends: pipeline();
    a_long_answer_causes_no_release: long_answer();
    a_next_hop_whose_mac_changes_is_followed: new_mac();
}

fn small_mss() {
    let rig = Rig::new(Cable::default());
    for site in [&rig.clients, &rig.servers] {
        let narrow = LinkUnspec::new_with_name(Site::INTERFACE).mtu(296).build();
        site.namespace.netlink(async |netlink| netlink.link().set(narrow).execute().await).unwrap();
    }
    carries_traffic(&rig, "");
}

fn add_vlan(namespace: &Namespace, parent: &str, address: IpAddr) {
    namespace.configure(parent, &[]).unwrap();
    let index = namespace.run(|| Ok(nix::net::if_::if_nametoindex(parent)?)).unwrap();
    namespace
        .netlink(async |netlink| netlink.link().add(LinkVlan::new("vlan", index, 77).build()).execute().await)
        .unwrap();
    namespace.configure("vlan", &[address]).unwrap();
}

fn vlan() {
    let (rig, _wire) = Wire::rig_with(Impairment::default(), |home, site| {
        add_vlan(home, &site.gateway_interface(), site.gateway_address(false));
        add_vlan(&site.namespace, Site::INTERFACE, site.address(false));
    });
    carries_traffic(&rig, "");

    // Like most NICs, veth keeps the tag beside the frame, where XDP cannot see it.
    let (rig, own) = (Rig::new(Cable::default()), IpAddr::from([10, 77, 9, 1]));
    add_vlan(&rig.home, &rig.clients.gateway_interface(), own);
    add_vlan(&rig.clients.namespace, Site::INTERFACE, [10, 77, 9, 2].into());
    let gateway = rig.start(&rig.fast_path(), "");
    let _client = rig.clients.namespace.run(|| Peer::connect((own, PORT).into(), "icscf")).unwrap();
    gateway.wait_for_log("rxvlan off");
    assert_eq!(gateway.metric("dgw_fast_path_adoptions_total"), 0);
}

fn pipeline() {
    let rig = Rig::new(Cable::default());
    let (east, west) = (rig.hss("east"), rig.hss("west"));
    let gateway =
        rig.start(&(rig.fast_path() + &east_and_west(east.address, west.address)), &locations(USERS));
    let deep = Plan { pace: Pace::Open(100), ..plan(1, 100_000) };
    let mut generator = rig.generator(&deep);
    wait_for_xdp(&gateway, 3);
    wait_until("all three are with the kernel", || {
        run_cleanly(&mut generator, &deep, &gateway);
        ["pipelined", "deferred"]
            .iter()
            .all(|reason| gateway.metric(&format!("dgw_fast_path_releases_total {reason}")) > 0)
    });
    wait_until("XDP has all requests again", || {
        let before = gateway.metric("dgw_requests_total user");
        run_cleanly(&mut generator, &plan(1, 1000), &gateway);
        gateway.metric("dgw_requests_total user") == before
    });
}

fn long_answer() {
    let rig = Rig::new(Cable::default());
    let (east, west) = (hss_with_profile(&rig, "east", 20_000), hss_with_profile(&rig, "west", 200_000));
    let gateway =
        rig.start(&(rig.fast_path() + &east_and_west(east.address, west.address)), &locations(USERS));
    let mut client = rig.client("scscf");
    wait_for_xdp(&gateway, 3);
    // The longer one is more than the inbox and the send ring hold, so both must push back.
    for (user, len) in [(ALICE, 20_000), (BOB, 200_000)].repeat(scaled(40) as usize) {
        let answer = client.ask(command::SERVER_ASSIGNMENT, user).unwrap();
        assert_eq!(text_of(&answer, id::USER_DATA), "p".repeat(len));
    }
    assert_eq!(gateway.metrics_like("dgw_fast_path_releases_total"), "");
    assert_eq!(gateway.metric("dgw_requests_total user"), 0);
}

fn new_mac() {
    let rig = Rig::new(Cable::default());
    let (east, west) = (rig.hss("east"), rig.hss("west"));
    let gateway =
        rig.start(&(rig.fast_path() + &east_and_west(east.address, west.address)), &locations(USERS));
    let mut client = rig.client("icscf");
    wait_for_xdp(&gateway, 3);
    // The client speaks first, so XDP learns its address at once. The HSS is found through the kernel.
    for (site, is_followed_in_xdp) in [(&rig.clients, true), (&rig.servers, false)] {
        site.namespace.sysctl("net/ipv4/conf/all/arp_notify", "1").unwrap();
        let change = LinkUnspec::new_with_name(Site::INTERFACE).address(vec![2, 0, 0, 0, 0, 7]).build();
        site.namespace.netlink(async |netlink| netlink.link().set(change).execute().await).unwrap();
        assert_eq!(
            text_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap(), id::ORIGIN_HOST),
            host("east")
        );
        assert_eq!(gateway.metric("dgw_fast_path_releases_total") == 0, is_followed_in_xdp);
    }
    wait_for_xdp(&gateway, 3);
    client.ask(command::LOCATION_INFO, ALICE).unwrap();
    assert_eq!([gateway.metric("dgw_requests_total xdp"), east.requests()], [3, 3]);
}
