//! The least that a frame can cost here: an XDP program that only sends it back.

use std::net::UdpSocket;
use std::time::Instant;

use aya::Ebpf;
use aya::programs::{Xdp, XdpMode};
use dgw::lab::load::Plan;

use crate::stand::{Bench, Stand};
use crate::support::PATIENCE;
use crate::trial::{Sample, measure};

/// The frame is then as long as one with the benchmark's LIR.
const DATAGRAM_LEN: usize = 256;

/// Keeps one datagram in flight for each of the plan's peers.
pub fn run(stand: &Stand, bench: &Bench, plan: &Plan, is_timed: bool) -> Sample {
    let (rig, mut ebpf) = (&bench.rig, Ebpf::load(dgw::fastpath::OBJECT).unwrap());
    let program: &mut Xdp = ebpf.program_mut("dgw_reflect").unwrap().try_into().unwrap();
    program.load().unwrap();
    rig.home.run(|| Ok(program.attach(&rig.clients.gateway_interface(), XdpMode::Driver).unwrap())).unwrap();
    let socket = rig.clients.namespace.run(|| UdpSocket::bind((rig.clients.address(false), 0))).unwrap();
    socket.connect(rig.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();

    let mut datagram = [0; DATAGRAM_LEN];
    measure(&stand.pin_receivers(bench), is_timed.then_some("dgw_reflect"), || {
        let (start, mut count) = (Instant::now(), 0);
        (0..plan.peers).for_each(|_| _ = socket.send(&datagram).unwrap());
        while start.elapsed() < plan.duration {
            socket.recv(&mut datagram).unwrap();
            socket.send(&datagram).unwrap();
            count += 1;
        }
        (Sample { per_second: count as f64 / start.elapsed().as_secs_f64(), ..Sample::default() }, count)
    })
}
