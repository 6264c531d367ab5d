//! The program with connections that exist only in its records.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::programs::{TestRun, TestRunOptions, Xdp};
use etherparse::{
    IpHeaders, NetSlice, PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice, VlanId,
};
use gateway_ebpf::conn::Owner;
use gateway_ebpf::load::Load;

use crate::fastpath::{FastPath, Slot, allocate_table};
use crate::inbox::Inbox;
use crate::lab::REALM;
use crate::route::world::{World, split};
use crate::route::{Open, Port};

/// Names and realms. Their places also decide their IP version, VLAN tags and timestamps.
pub const PEERS: [(&str, &str); 6] = [
    ("c", REALM),
    ("d", REALM),
    ("e1", REALM),
    ("E2", "IMS.example.org"),
    ("w1", "hss.example.net"),
    ("dea", "example.com"),
];
const XDP_REDIRECT: u32 = 4;
const WINDOW: u16 = 60_000;
const OWN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0xff];

struct OnlyInXdp(Arc<Slot>);

impl Port for OnlyInXdp {
    fn load(&self) -> &Load {
        self.0.load()
    }

    fn claim(&self, id: u32) -> Option<Open> {
        self.0.claim(id)
    }

    fn claimable(&self) -> Vec<u32> {
        self.0.claimable()
    }
}

pub struct Bed {
    fast: Arc<FastPath>,
    slots: HashMap<&'static str, Arc<Slot>>,
    _world: World,
}

impl Bed {
    pub fn new(config: &str, locations: &str) -> Self {
        let fast = FastPath::start(
            &crate::config::FastPath { connections: 8, ..Default::default() },
            Arc::default(),
        )
        .unwrap();
        let publisher = fast.clone();
        let mut world =
            World::with(config, locations, allocate_table, Box::new(move |view| publisher.publish(view)));
        let mut slots = HashMap::new();
        for (index, (name, realm)) in (0_u16..).zip(PEERS) {
            let ends = if index % 2 == 0 {
                ["192.0.2.1:3868", "192.0.2.2:1"]
            } else {
                ["[2001:db8::1]:3868", "[2001:db8::2]:1"]
            };
            let [local, mut remote] = ends.map(|end| end.parse::<SocketAddr>().unwrap());
            remote.set_port(4000 + index);
            let slot = fast.enrol(local, remote).unwrap();
            // Both sequence numbers wrap during the test.
            let (tcb, start) = (&slot.conn().tcb, u32::MAX - 5000);
            [
                &tcb.rcv_nxt,
                &tcb.rcv_acked,
                &tcb.rcv_edge,
                &tcb.snd_una,
                &tcb.snd_nxt,
                &tcb.snd_end,
                &tcb.snd_edge,
            ]
            .into_iter()
            .for_each(|word| word.set(start));
            tcb.mss.set(1400);
            tcb.cwnd.set(WINDOW.into());
            tcb.has_timestamps.set((index < 4).into());
            slot.conn().owner.set(Owner::Xdp as u32);
            let seed = world.router.view().table.shape.seed;
            world.connect_by(name, realm, Arc::new(OnlyInXdp(slot.clone())), |link| slot.bind(link, &seed));
            slots.insert(name, slot);
        }
        let start = Instant::now();
        while !fast.publisher.lock().is_current(&fast.program.control[0]) {
            assert!(start.elapsed() < Duration::from_secs(60), "XDP never got its plan");
            std::thread::sleep(Duration::from_millis(5));
        }
        let bed = Self { fast, slots, _world: world };
        // The program learns each peer's path from its first segment.
        bed.slots.values().for_each(|slot| bed.segment(slot, &[]));
        bed
    }

    /// Runs the program on a segment from the slot's peer, and checks the frame that it sends, if any.
    fn segment(&self, slot: &Slot, payload: &[u8]) {
        let (tcb, [local, remote]) = (&slot.conn().tcb, slot.ends);
        let index = (remote.port() - 4000) as u8;
        let ip = match (remote, local) {
            (SocketAddr::V4(from), SocketAddr::V4(to)) => IpHeaders::Ipv4(
                etherparse::Ipv4Header::new(0, 9, 6.into(), from.ip().octets(), to.ip().octets()).unwrap(),
                Default::default(),
            ),
            (SocketAddr::V6(from), SocketAddr::V6(to)) => {
                let header = etherparse::Ipv6Header {
                    source: from.ip().octets(),
                    destination: to.ip().octets(),
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => unreachable!(),
        };
        let (ethernet, tag) =
            (PacketBuilder::ethernet2([2, 0, 0, 0, 0, index], OWN_MAC), VlanId::try_new(7).unwrap());
        let builder = match index % 3 {
            0 => ethernet.ip(ip),
            1 => ethernet.single_vlan(tag).ip(ip),
            _ => ethernet.double_vlan(tag, tag).ip(ip),
        };
        let options = [TcpOptionElement::Timestamp(1, 0)];
        let builder =
            builder.tcp(remote.port(), local.port(), tcb.rcv_nxt.get(), WINDOW).ack(tcb.snd_nxt.get());
        let mut frame = Vec::new();
        builder
            .options(&options[..tcb.has_timestamps.get() as usize])
            .unwrap()
            .write(&mut frame, payload)
            .unwrap();
        frame.resize(frame.len().max(60), 0xee);

        self.fast.program.lanes.iter().for_each(|lane| lane.dirty.kicked_at.set(0));
        let (program, mut sent): (&Xdp, _) =
            (self.fast.program.ebpf.program("dgw_xdp").unwrap().try_into().unwrap(), [0; 4096]);
        let run = program
            .test_run(TestRunOptions {
                data_in: Some(&frame),
                data_out: Some(&mut sent),
                ..TestRunOptions::new()
            })
            .unwrap();
        if run.return_value == XDP_REDIRECT {
            self.check(&sent[..run.data_size_out as usize]);
        }
    }

    /// The frame is for the right peer, has the right checksums, and carries the right part of its ring.
    fn check(&self, frame: &[u8]) {
        let packet = SlicedPacket::from_ethernet(frame).unwrap();
        let Some(TransportSlice::Tcp(tcp)) = &packet.transport else { panic!("not TCP: {frame:x?}") };
        let index = usize::from(tcp.destination_port() - 4000);
        let (slot, header) = (&self.slots[PEERS[index].0], tcp.to_header());
        let (checksum, to) = match packet.net.as_ref().unwrap() {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header().to_header();
                assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                (header.calc_checksum_ipv4(&ip, tcp.payload()), std::net::IpAddr::from(ip.destination))
            }
            NetSlice::Ipv6(ip) => (
                header.calc_checksum_ipv6(&ip.header().to_header(), tcp.payload()),
                ip.header().destination().into(),
            ),
            NetSlice::Arp(_) => unreachable!(),
        };
        assert_eq!((checksum.unwrap(), to), (header.checksum, slot.ends[1].ip()));
        assert_eq!(
            (frame[5] as usize, &frame[6..12], packet.vlan_ids().len()),
            (index, &OWN_MAC[..], index % 3)
        );
        assert_eq!((header.acknowledgment_number, header.options.is_empty()), (slot.received(), index >= 4));
        let mut queued = vec![0; tcp.payload().len()];
        slot.conn().ring.read(slot.conn().ring_offset(header.sequence_number), &mut queued);
        assert_eq!(tcp.payload(), queued);
    }

    /// Feeds the program a message, cut at random. Returns what it queued for whom, or `None` if it gave
    /// userspace exactly the message.
    pub fn receive(
        &mut self,
        from: &str,
        message: &[u8],
        random: &mut fastrand::Rng,
    ) -> Option<Vec<(&'static str, Vec<u8>)>> {
        let (slot, mut rest) = (&self.slots[from], message);
        while !rest.is_empty() {
            let len = [1400, 1400, random.usize(1..400), random.usize(1..6)][random.usize(..4)];
            self.segment(slot, rest.split_off(..len.min(rest.len())).unwrap());
        }
        let mut sent = Vec::new();
        for (name, _) in PEERS {
            let (conn, tcb) = (self.slots[name].conn(), &self.slots[name].conn().tcb);
            let mut queued = vec![0; tcb.snd_end.get().wrapping_sub(tcb.snd_una.get()) as usize];
            conn.ring.read(conn.ring_offset(tcb.snd_una.get()), &mut queued);
            sent.extend(split(&queued).into_iter().map(|message| (name, message)));
            [&tcb.snd_una, &tcb.snd_nxt].into_iter().for_each(|word| word.set(tcb.snd_end.get()));
            tcb.snd_edge.set(tcb.snd_end.get().wrapping_add(WINDOW.into()));
        }
        let mut inbox = Inbox::default();
        slot.read(&mut inbox);
        assert_eq!(inbox.bytes(), if sent.is_empty() { message } else { &[] });
        Some(sent).filter(|sent| !sent.is_empty())
    }
}
