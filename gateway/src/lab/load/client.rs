//! One of the load generator's peers.

use std::io::{self, ErrorKind, Write};
use std::time::Instant;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Pace, Run};
use crate::lab::{Peer, Query};
use crate::peer::Identity;
use crate::wire::{Message, id, result};

/// Answers to this many lost requests are still recognised as late, and not as doubled.
const MAX_GIVEN_UP: usize = 1 << 16;
/// At a set rate, requests count as lost while the node leaves this many bytes unread.
const MAX_UNSENT: usize = 16 << 20;

struct Asked {
    due: Instant,
    user: u64,
    /// Its place in the mix.
    step: usize,
}

pub struct Client {
    peer: Peer,
    out: Vec<u8>,
    open: FxHashMap<u32, Asked>,
    given_up: FxHashSet<u32>,
    /// Users in the middle of a sequence, and their next steps.
    sequels: Vec<(u64, usize)>,
    is_up: bool,
}

impl Client {
    pub fn new(peer: Peer) -> Self {
        Self {
            peer,
            out: Vec::new(),
            open: FxHashMap::default(),
            given_up: FxHashSet::default(),
            sequels: Vec::new(),
            is_up: true,
        }
    }

    pub fn open(&self) -> usize {
        self.open.len()
    }

    pub fn is_up(&self) -> bool {
        self.is_up
    }

    pub fn ask(&mut self, run: &mut Run, due: Instant) {
        let plan = run.plan;
        let (user, step) = self.sequels.pop().unwrap_or_else(|| run.draw());
        let command = plan.mix[step];
        run.tally.sent += 1;
        if !self.is_up || matches!(plan.pace, Pace::Rate(_)) && self.out.len() > MAX_UNSENT {
            run.tally.lost += 1;
            return;
        }
        let number = self.peer.next_number();
        run.select(user);
        Query { command, number, from: &self.peer.identity, realm: &plan.realm, user: &run.user }
            .write(&mut self.out, |_| ());
        self.open.insert(number, Asked { due, user, step });
    }

    pub fn write(&mut self, run: &mut Run) {
        if !self.out.is_empty() {
            let outcome = self.peer.stream.write(&self.out).map(|len| drop(self.out.drain(..len)));
            self.on_outcome(run, outcome);
        }
    }

    /// `to_the_end` if the other side has closed.
    pub fn read(&mut self, run: &mut Run, to_the_end: bool) {
        let mut read = || {
            loop {
                let has_more = self.peer.fill()?;
                let now = Instant::now();
                self.peer.drain(&mut self.out, |own, answer, _| {
                    match self.open.remove(&answer.header.hop_by_hop) {
                        Some(asked) => {
                            check(run, own, &asked, &answer, now);
                            let goes_on = run.plan.is_sequence && asked.step + 1 < run.plan.mix.len();
                            self.sequels.extend(goes_on.then_some((asked.user, asked.step + 1)));
                        }
                        None => {
                            run.tally.doubled += u64::from(!self.given_up.remove(&answer.header.hop_by_hop))
                        }
                    }
                })?;
                if !has_more && !to_the_end {
                    return Ok(());
                }
            }
        };
        let outcome = read();
        self.on_outcome(run, outcome);
    }

    fn on_outcome(&mut self, run: &mut Run, outcome: io::Result<()>) {
        if outcome.is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
            && std::mem::take(&mut self.is_up)
        {
            run.tally.broken_links += 1;
            run.tally.lost += self.open.drain().count() as u64;
            self.out.clear();
        }
    }

    pub fn expire(&mut self, run: &mut Run, now: Instant) {
        for (number, _) in self.open.extract_if(|_, asked| now - asked.due >= run.plan.patience) {
            run.tally.lost += 1;
            if self.given_up.len() < MAX_GIVEN_UP {
                self.given_up.insert(number);
            }
        }
    }
}

fn check(run: &mut Run, own: &Identity, asked: &Asked, answer: &Message, now: Instant) {
    let (header, result) = (answer.header, answer.result().unwrap_or(0));
    let is_ours = (header.end_to_end, header.command) == (header.hop_by_hop, run.plan.mix[asked.step])
        && answer.text(id::SESSION_ID) == Some(&Query::session(own, header.hop_by_hop));
    // Who served the user, or is said to. The gateway's own errors name nobody.
    let server = match result {
        result::REDIRECT_INDICATION => {
            answer.text(id::REDIRECT_HOST).and_then(|uri| uri.split(['/', ':', ';']).nth(3))
        }
        2000..3000 => answer.text(id::ORIGIN_HOST),
        _ => None,
    };
    let is_rightly_served = run.plan.judge.as_ref().zip(server).is_none_or(|(judge, server)| {
        run.select(asked.user);
        judge(asked.user, &run.user, server.as_bytes())
    });
    run.tally.misrouted += u64::from(!is_ours || !is_rightly_served);
    run.tally.record(result, now - asked.due);
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.is_up && self.out.is_empty() {
            self.peer.take_leave();
        }
    }
}
