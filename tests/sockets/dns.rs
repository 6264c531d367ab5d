//! Host names and discovery, against a DNS server on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use dgw::lab::Hss;
use dgw::wire::{command, result};
use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::rdata::{A, NAPTR, SRV};
use hickory_proto::rr::{Name, RData, Record};
use parking_lot::Mutex;

use crate::support::gateway::{Gateway, ON_LOOPBACK};
use crate::support::{ALICE, any_port, host, result_of, wait_until};
use crate::{hss, server_of};

type Zone = Arc<Mutex<Vec<(String, RData)>>>;

fn name(text: &str) -> Name {
    Name::from_ascii(format!("{text}.")).unwrap()
}

fn serve(records: Vec<(String, RData)>) -> (SocketAddr, Zone) {
    let (socket, zone) = (UdpSocket::bind(any_port()).unwrap(), Zone::new(records.into()));
    let (address, served) = (socket.local_addr().unwrap(), zone.clone());
    std::thread::spawn(move || {
        let mut datagram = [0; 2048];
        while let Ok((len, asker)) = socket.recv_from(&mut datagram) {
            let mut message = Message::from_vec(&datagram[..len]).unwrap();
            let query = message.queries()[0].clone();
            for (owner, data) in served.lock().iter() {
                if name(owner).to_ascii().trim_end_matches('.')
                    == query.name().to_ascii().trim_end_matches('.')
                    && data.record_type() == query.query_type()
                {
                    message.add_answer(Record::from_rdata(name(owner), 1, data.clone()));
                }
            }
            socket
                .send_to(&message.set_message_type(MessageType::Response).to_vec().unwrap(), asker)
                .unwrap();
        }
    });
    (address, zone)
}

fn address_of(owner: &str, last: u8) -> (String, RData) {
    (host(owner), RData::A(A::new(127, 0, 0, last)))
}

fn service(owner: &str, priority: u16, target: &str, hss: &Hss) -> (String, RData) {
    (owner.into(), RData::SRV(SRV::new(priority, 1, hss.address.port(), name(&host(target)))))
}

fn gateway(dns: SocketAddr, rest: &str) -> Gateway {
    let timers = "[timers]\nreconnect_min = '20ms'\nreconnect_max = '100ms'";
    Gateway::start(
        &format!("{ON_LOOPBACK}{timers}\n[dns]\nservers = '{dns}'\n[[route]]\npool = 'p'\n{rest}"),
        "",
    )
}

#[test]
fn a_host_name_is_resolved_again_at_each_attempt() {
    let first = hss("east");
    let (dns, zone) = serve(Vec::new());
    let peer = host("east");
    let config = format!(
        "[[peer]]\nhost = '{peer}'\nconnect = '{peer}:{}'\n[[pool]]\nname = 'p'\nmembers = [{{ peer = '{peer}' }}]",
        first.address.port()
    );
    let gateway = gateway(dns, &config);
    gateway.wait_for_log("cannot resolve");
    *zone.lock() = vec![address_of("east", 1)];
    gateway.wait_for("dgw_peer_up", 1);

    let moved = Hss::start(([127, 0, 0, 2], first.address.port()).into(), &peer).unwrap();
    *zone.lock() = vec![address_of("east", 2)];
    drop(first);
    let mut client = gateway.client("icscf");
    wait_until("it has moved", || client.ask(command::LOCATION_INFO, ALICE).is_ok() && moved.requests() > 0);
}

#[test]
fn a_realms_servers_are_found_by_naptr_and_srv_and_followed_as_they_change() {
    let [one, two, three] = ["one", "two", "three"].map(hss);
    let pointer = |order, services: &str, target| {
        let naptr =
            NAPTR::new(order, 10, b"S"[..].into(), services.as_bytes().into(), [].into(), name(target));
        ("partner.example".to_owned(), RData::NAPTR(naptr))
    };
    let addresses = ["one", "two", "three"].map(|owner| address_of(owner, 1)).to_vec();
    let (dns, zone) = serve(
        [
            pointer(1, "SIP+D2T", "spare.partner.example"),
            pointer(3, "AAA+D2T", "spare.partner.example"),
            pointer(2, "aaa+ap16777216:diameter.tcp", "main.partner.example"),
            service("spare.partner.example", 0, "three", &three),
            service("main.partner.example", 20, "two", &two),
            service("main.partner.example", 10, "one", &one),
        ]
        .into_iter()
        .chain(addresses.clone())
        .collect(),
    );
    let gateway = gateway(dns, "[[pool]]\nname = 'p'\ndiscover = 'partner.example'");
    gateway.wait_for("dgw_links", 3);
    let mut client = gateway.client("icscf");
    for (server, expected) in [(one, "one"), (two, "two")] {
        assert_eq!(server_of(&mut client, ALICE), host(expected));
        drop(server);
    }
    assert_eq!(server_of(&mut client, ALICE), host("three"));

    // Without NAPTR records, the usual service names are tried.
    let two = hss("two");
    *zone.lock() =
        addresses.into_iter().chain([service("_diameter._tcp.partner.example", 0, "two", &two)]).collect();
    wait_until("the new server answers", || server_of(&mut client, ALICE) == host("two"));
    zone.lock().clear();
    wait_until("there is none", || {
        result_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap()) == result::UNABLE_TO_DELIVER
    });
}
