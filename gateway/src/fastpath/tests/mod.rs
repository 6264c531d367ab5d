//! The real program, run on made-up frames (`BPF_PROG_TEST_RUN`), beside userspace's router.

mod bed;
mod generate;

use std::io::Write;
use std::path::Path;

use self::bed::{Bed, PEERS};
use super::foresee;
use crate::route::world::World;
use crate::route::{self, Reasons, Request, Tried};
use crate::wire::{Builder, Header, Message};

#[path = "../../../../gateway-ebpf/fingerprint.rs"]
mod fingerprint;

#[test]
fn the_committed_object_was_built_from_this_source() {
    let home = Path::new(env!("CARGO_MANIFEST_DIR")).join("../gateway-ebpf");
    let stored = std::fs::read_to_string(home.join("program.fingerprint")).unwrap();
    assert_eq!(fingerprint::of(&home).unwrap(), stored, "run `cargo xtask ebpf`");
}

/// What each peer is sent. A request's Hop-by-Hop is left out.
fn comparable(sent: &[(&'static str, Vec<u8>)]) -> Vec<(&'static str, Vec<u8>)> {
    let normal = |bytes: &[u8]| match Message::known(bytes).header {
        header if header.is_request() => {
            Builder::message(Header { hop_by_hop: 0, ..header }, |copy| _ = copy.raw(&bytes[20..]))
        }
        _ => bytes.to_vec(),
    };
    sent.iter().map(|(peer, bytes)| (*peer, normal(bytes))).collect()
}

fn in_userspace(world: &World, from: &str, message: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    world.send(from, message);
    PEERS
        .iter()
        .flat_map(|&(peer, _)| world.take(peer).into_iter().map(move |message| (peer, message)))
        .collect()
}

/// Whether `dgw explain` would say that XDP handles the request.
fn is_foreseen(world: &World, from: &str, bytes: &[u8]) -> bool {
    let (view, asker) = (world.router.view(), world.link(from));
    Request::survey(Message::known(bytes), &view.config.node.host).is_ok_and(|request| {
        let decision = route::decide(
            &view,
            &request,
            &asker.identity.host,
            None,
            &Tried::default(),
            &mut Reasons::default(),
        );
        decision.is_ok_and(|decision| foresee(&view, asker, &request, &decision).is_ok())
    })
}

#[test]
fn xdp_either_does_what_userspace_would_or_hands_the_message_over_untouched() {
    if !nix::unistd::geteuid().is_root() {
        assert!(std::env::var_os("CI").is_none(), "this test needs root");
        return writeln!(std::io::stderr(), "SKIPPED, for want of root: the differential test").unwrap();
    }
    let rounds = if std::env::var_os("DGW_VM").is_some() { 2000 } else { 40_000 };
    for (seed, config) in (0..).zip(generate::CONFIGS) {
        let config = config.to_owned() + generate::POOLS;
        let (mut bed, mut random) = (Bed::new(&config, generate::LOCATIONS), fastrand::Rng::with_seed(seed));
        let mut world = World::new(&config, generate::LOCATIONS);
        PEERS.iter().for_each(|(name, realm)| world.connect(name, realm));
        let (mut requests_in_xdp, mut answers_in_xdp) = (0, 0);
        for _ in 0..rounds {
            let (from, request) =
                (["c", "c", "c", "d", "e1"][random.usize(..5)], generate::request(&mut random));
            let expected = in_userspace(&world, from, &request);
            let actual = bed.receive(from, &request, &mut random);
            let server = expected.first().filter(|(_, bytes)| Message::known(bytes).header.is_request());
            let is_foreseen = is_foreseen(&world, from, &request);
            assert_eq!(actual.is_some(), is_foreseen, "seed {seed}, from {from}: {}", request.escape_ascii());
            if let Some(actual) = &actual {
                assert_eq!(
                    comparable(actual),
                    comparable(&expected),
                    "seed {seed}: {}",
                    request.escape_ascii()
                );
                requests_in_xdp += 1;
            }

            let Some((server, relayed)) = server else { continue };
            let Some(actual) = actual else {
                world.succeed(server, relayed, |_| ());
                world.take_one(from);
                continue;
            };
            // Each gets the same answer, with the identifier that it gave out. If XDP passes, a plain one follows.
            let answer = generate::answer(relayed, &mut random);
            let for_xdp = |answer: &[u8]| [&answer[..12], &actual[0].1[12..16], &answer[16..]].concat();
            let plain = Builder::message(Message::known(relayed).header.answer(2001), |_| ());
            let mut attempts = [answer, plain].into_iter();
            let (answer, actual) = attempts
                .find_map(|answer| {
                    Some((answer.clone(), bed.receive(server, &for_xdp(&answer), &mut random)?))
                })
                .unwrap();
            assert_eq!(
                actual,
                in_userspace(&world, server, &answer),
                "seed {seed}: {}",
                answer.escape_ascii()
            );
            assert_eq!(
                bed.receive(server, &for_xdp(&answer), &mut random),
                None,
                "a second answer is not passed on"
            );
            answers_in_xdp += attempts.len();
        }
        assert!(
            requests_in_xdp > rounds / 8 && answers_in_xdp > rounds / 40,
            "{requests_in_xdp}, {answers_in_xdp}"
        );
    }
}
