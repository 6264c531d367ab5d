//! A bad wire between two namespaces: a pair of TAP devices, and a seeded thread each way.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use dgw::lab::{Namespace, Site};
use nix::poll::{PollFd, PollFlags, poll};
use rtnetlink::LinkUnspec;

use crate::support::rig::Rig;

/// The share of TCP frames that meets each fate, each way.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairment {
    pub loss: f64,
    pub reordering: f64,
    pub duplication: f64,
    pub corruption: f64,
    pub seed: u64,
}

#[derive(Default)]
pub struct State {
    /// It starts as a good wire.
    pub is_bad: AtomicBool,
    is_cut: AtomicBool,
    pub harmed: AtomicU64,
    pub resets: AtomicU64,
}

pub struct Wire(pub Arc<State>);

#[allow(unsafe_code)]
fn tap(namespace: &Namespace, name: &str) -> File {
    let file = namespace.run(|| File::options().read(true).write(true).open("/dev/net/tun")).unwrap();
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&((libc::IFF_TAP | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: the buffer is an `ifreq` with a name and flags.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    assert_eq!(status, 0, "TUNSETIFF");
    let roomy = LinkUnspec::new_with_name(name).txqueuelen(10_000).build();
    namespace.netlink(async |netlink| netlink.link().set(roomy).execute().await).unwrap();
    file
}

impl Wire {
    /// A rig with all its peers at the far end of a wire.
    pub fn rig(impairment: Impairment) -> (Rig, Self) {
        Self::rig_with(impairment, |home, site| site.bring_up(home).unwrap())
    }

    pub fn rig_with(impairment: Impairment, bring_up: impl FnOnce(&Namespace, &Site)) -> (Rig, Self) {
        let (home, site, state) = (Namespace::new().unwrap(), Site::new(1).unwrap(), Arc::<State>::default());
        let ends =
            [tap(&home, &site.gateway_interface()), tap(&site.namespace, Site::INTERFACE)].map(Arc::new);
        for side in 0..2 {
            let (from, to, state) = (ends[side].clone(), ends[1 - side].clone(), state.clone());
            let random = fastrand::Rng::with_seed(impairment.seed * 2 + side as u64);
            std::thread::spawn(move || carry(&from, &to, impairment, random, &state));
        }
        bring_up(&home, &site);
        (Rig { home, clients: site.clone(), servers: site, is_v6: false }, Self(state))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.0.is_cut.store(true, Relaxed);
    }
}

fn carry(mut from: &File, mut to: &File, impairment: Impairment, mut random: fastrand::Rng, state: &State) {
    const IP_AT: usize = 14;
    const TCP_AT: usize = 34;
    let (mut buffer, mut delayed) = (vec![0; 1 << 16], None::<Vec<u8>>);
    // An interface that is down refuses frames, as a wire would lose them.
    let mut send = |frame: &[u8]| _ = to.write(frame);
    while !state.is_cut.load(Relaxed) {
        let wait: u8 = if delayed.is_some() { 1 } else { 100 };
        if poll(&mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)], wait) != Ok(1) {
            delayed.take().inspect(|frame| send(frame));
            continue;
        }
        let Ok(len) = from.read(&mut buffer) else { return };
        let frame = &mut buffer[..len];
        let is_tcp = len >= TCP_AT + 20 && frame[IP_AT - 2..IP_AT] == [8, 0] && frame[IP_AT + 9] == 6;
        let is_fair_game = is_tcp && state.is_bad.load(Relaxed);
        state.resets.fetch_add((is_fair_game && frame[TCP_AT + 13] & 4 != 0).into(), Relaxed);
        let fates = [impairment.loss, impairment.reordering, impairment.duplication, impairment.corruption];
        let fate = fates.iter().position(|&share| is_fair_game && random.f64() < share);
        state.harmed.fetch_add(fate.is_some().into(), Relaxed);
        let overtaken = delayed.take();
        match fate {
            Some(0) => {}
            Some(1) => delayed = Some(frame.to_vec()),
            Some(2) => (0..2).for_each(|_| send(frame)),
            Some(_) => {
                frame[random.usize(IP_AT..len)] ^= 1 << random.u8(..8);
                send(frame);
            }
            None => send(frame),
        }
        overtaken.inspect(|frame| send(frame));
    }
}
