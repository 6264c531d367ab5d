//! The network that most of these tests share: alice's HSS in the east, and bob's in the west.

use std::net::SocketAddr;

use dgw::lab::{Cable, Hss, Peer};
use dgw::wire::{command, id, result};

use crate::rivals::process::has_program;
use crate::support::rig::{PORT, Rig};
use crate::support::{ALICE, BOB, has_root, host, pools, result_of, text_of};

/// Each user, and the name of its pool and of its HSS.
pub const HOMES: [(&str, &str); 2] = [(ALICE, "east"), (BOB, "west")];

/// If the test can run `program`, makes a rig and moves this thread to its clients' site. No route leads out
/// from there, so the program cannot reach a name server.
pub fn rig_for(program: &str) -> Option<Rig> {
    (has_root() && has_program(program)).then(|| {
        let rig = Rig::new(Cable::default());
        rig.clients.namespace.enter().unwrap();
        rig
    })
}

/// Configuration that proxies to the HSSs of [`HOMES`], unless a route comes before it.
pub fn proxy_to([east, west]: &[Hss; 2]) -> String {
    pools(&[("east", "east", east.address), ("west", "west", west.address)]) + "[[route]]\naction = 'proxy'\n"
}

/// Where a relay at the clients' site listens.
pub fn relay_address(rig: &Rig) -> SocketAddr {
    (rig.clients.address(false), PORT).into()
}

/// Asks about each user, and checks that its own HSS answers.
#[track_caller]
pub fn assert_each_user_is_served(client: &mut Peer) {
    for (user, home) in HOMES {
        let answer = client.ask(command::USER_AUTHORIZATION, user).unwrap();
        assert_eq!((result_of(&answer), text_of(&answer, id::ORIGIN_HOST)), (result::SUCCESS, &*host(home)));
    }
}
