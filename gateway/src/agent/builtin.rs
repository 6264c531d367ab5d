//! The built-in HSS's two threads. To the router each is a peer with a link, so its queue is bounded and
//! its requests have deadlines, and a slow disk is only a slow server.
//!
//! A thread takes all that has been queued for it, works through that in one transaction, and answers once it
//! is committed. One thread writes. The other only reads, so calls go on while the first waits.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use gateway_ebpf::load::Load;
use tracing::{info, warn};

use super::{Agent, worker};
use crate::config::{self, Name};
use crate::hss::{Context, Question, Sequel};
use crate::peer::Identity;
use crate::route::reply::{self, Reply};
use crate::route::{Link, Port, View};
use crate::store::{self, Common, Desk, Posted, Room, Store};
use crate::time::Time;
use crate::wire::dictionary::{COMMANDS, name_of};
use crate::wire::{Fault, Message, command, result};

/// How often the store is asked for notices that others have posted.
const POLL: Duration = Duration::from_millis(200);
/// Messages in one transaction.
const MAX_BATCH: usize = 2048;
/// RTRs that wait for their answer, and as many PPRs.
const MAX_SENT: usize = 256;
/// How long a notice is left to the gateways that are linked to its S-CSCF, in milliseconds.
const FIRST_REFUSAL: i64 = 2000;

#[derive(Default)]
struct Bell {
    load: Load,
    thread: OnceLock<Thread>,
}

impl Port for Bell {
    fn load(&self) -> &Load {
        &self.load
    }

    fn flush(&self, _: &Link) {
        self.thread.get().inspect(|thread| thread.unpark());
    }
}

pub fn start(agent: &Arc<Agent>, settings: &config::Store) -> io::Result<()> {
    let config = agent.config();
    let start = |writes: bool| {
        let identity = Identity { host: config.node.host.clone(), realm: config.node.realm.clone() };
        let (peer, bell) =
            (config::Peer::plain(identity.host.clone(), config.limits.open_requests), Arc::<Bell>::default());
        let link = Link::builtin(identity, peer.into(), bell.clone());
        let (store, common, sent, last_error) = Default::default();
        let mut server = Server {
            link: link.clone(),
            settings: settings.clone(),
            writes,
            store,
            common,
            sent,
            // RFC 6733 3 and 8.8: neither an End-to-End identifier nor a Session-Id comes again after a restart.
            number: u64::from(agent.started) << 32 | u64::from(fastrand::u32(..) >> 1),
            polled: None,
            last_error,
        };
        let (name, agent) = (if writes { "dgw-hss-write" } else { "dgw-hss-read" }, Arc::downgrade(agent));
        let thread = thread::Builder::new().name(name.into()).spawn(move || server.run(&agent))?;
        bell.thread.get_or_init(|| thread.thread().clone());
        io::Result::Ok(link)
    };
    agent.router.set_builtin([start(false)?, start(true)?]);
    Ok(())
}

struct Server {
    link: Arc<Link>,
    settings: config::Store,
    writes: bool,
    store: Option<Store>,
    common: Common,
    /// By Hop-by-Hop identifier.
    sent: HashMap<u32, Posted>,
    number: u64,
    /// `None` if notices are to be looked for at once.
    polled: Option<Instant>,
    last_error: String,
}

/// What a transaction has made, to be acted on once it is committed.
#[derive(Default)]
struct Turn {
    answers: Vec<u8>,
    requests: Vec<(Vec<u8>, Posted)>,
    settled: Vec<(u32, Sequel)>,
    has_posted: bool,
    /// Why AKA and Digest cannot be served.
    locked: Option<store::Error>,
}

fn context<'a>(view: &'a View, common: &'a Common) -> Context<'a> {
    Context {
        node: &view.config.node,
        shape: &view.table.shape,
        catalog: &common.catalog,
        vault: common.vault.as_ref(),
        random: |buffer| getrandom::fill(buffer).is_ok(),
    }
}

/// Whether this gateway should send a notice that is due.
fn is_ours(posted: &Posted, view: &View) -> bool {
    let server = &posted.notice.server;
    let mut names =
        [&server.host].into_iter().chain(&server.via).filter_map(|name| name.parse::<Name>().ok());
    names.any(|name| view.usable_link(&name).is_some()) || Posted::now() - posted.due >= FIRST_REFUSAL
}

impl Server {
    fn run(&mut self, agent: &Weak<Agent>) {
        let mut queue = Vec::new();
        while let Some(agent) = agent.upgrade() {
            queue.clear();
            self.link.take_queue(&mut queue);
            let messages: Vec<_> = Message::all(&queue).collect();
            messages.chunks(MAX_BATCH).for_each(|batch| self.serve(&agent, batch, false));
            if self.has_notices(&agent) {
                self.serve(&agent, &[], true);
            }
            drop(agent);
            if queue.is_empty() {
                queue.shrink_to(1 << 16);
                thread::park_timeout(POLL);
            }
        }
    }

    fn room(&self) -> Room {
        let sent = |command| self.sent.values().filter(|posted| posted.notice.command() == command).count();
        [command::REGISTRATION_TERMINATION, command::PUSH_PROFILE]
            .map(|command| (command, MAX_SENT - sent(command)))
    }

    fn has_notices(&mut self, agent: &Agent) -> bool {
        let view = agent.router.view();
        let is_time = self.writes && self.polled.is_none_or(|at| at.elapsed() >= POLL);
        if !is_time || view.is_draining || !view.config.has_builtin() {
            return false;
        }
        self.polled = Some(Instant::now());
        let due = self.with_store(|server, store| store.due_notices(server.room()));
        due.is_ok_and(|due| due.iter().any(|posted| is_ours(posted, &view)))
    }

    /// Tries twice if the connection is an old one, which the database may have closed meanwhile.
    fn with_store<T>(
        &mut self,
        work: impl Fn(&mut Self, &mut Store) -> Result<T, store::Error>,
    ) -> Result<T, store::Error> {
        let kept = self.store.take().and_then(|mut store| Some((work(self, &mut store).ok()?, store)));
        let anew = || Store::open(&self.settings).and_then(|mut store| Ok((work(self, &mut store)?, store)));
        let (outcome, store) = kept.map_or_else(anew, Ok)?;
        self.store = Some(store);
        Ok(outcome)
    }

    fn serve(&mut self, agent: &Agent, messages: &[Message], sends: bool) {
        let (view, start) = (agent.router.view().clone(), Instant::now());
        let outcome = self.with_store(|server, store| {
            let mut common = std::mem::take(&mut server.common);
            let outcome =
                store.at_desk(&mut common, server.writes, |desk| server.turn(desk, &view, messages, sends));
            server.common = common;
            outcome
        });
        let metrics = &agent.metrics().hss;
        metrics.transactions[usize::from(self.writes)].observe(start.elapsed().as_secs_f64());
        self.report(outcome.as_ref().map_or_else(Some, |turn| turn.locked.as_ref()));
        let turn = outcome.unwrap_or_else(|_| {
            let (mut turn, fault) =
                (Turn::default(), Fault::new(result::UNABLE_TO_COMPLY, "the HSS's store has failed"));
            for request in messages.iter().filter(|message| message.header.is_request()) {
                reply::write(&mut turn.answers, request, &Reply::Refusal(&fault), &view.origin);
            }
            metrics.failures.inc();
            turn
        });
        // A notice whose answer could not be acted on falls due again by itself.
        let answers = messages.iter().filter(|message| !message.header.is_request());
        for (answer, posted) in
            answers.filter_map(|answer| Some((answer, self.sent.remove(&answer.header.hop_by_hop)?)))
        {
            let sequel = turn
                .settled
                .iter()
                .find(|(id, _)| *id == answer.header.hop_by_hop)
                .map(|&(_, sequel)| sequel);
            note(agent, &posted, answer, sequel.unwrap_or(Sequel::Retry));
        }
        self.polled.take_if(|_| turn.has_posted || !turn.settled.is_empty());
        agent.work(Time::now(), |work| {
            Message::all(&turn.answers).for_each(|answer| work.on_message(&self.link, answer));
            for (request, posted) in turn.requests {
                let (request, via) = (Message::known(&request), posted.notice.server.via.as_ref());
                work.originate(&self.link, request, via.and_then(|via| via.parse().ok()));
                self.sent.insert(request.header.hop_by_hop, posted);
            }
        });
        worker::flush();
    }

    fn turn(
        &mut self,
        desk: &mut Desk,
        view: &View,
        messages: &[Message],
        sends: bool,
    ) -> Result<Turn, store::Error> {
        let locked = self.writes.then(|| desk.common.unlock(&view.config.hss.key_file).err()).flatten();
        let (mut turn, mut questions) = (Turn { locked, ..Turn::default() }, Vec::new());
        for request in messages.iter().filter(|message| message.header.is_request()) {
            match Question::new(*request, &view.table.shape) {
                Ok(question) => questions.push(question),
                Err(fault) => reply::write(&mut turn.answers, request, &Reply::Refusal(&fault), &view.origin),
            }
        }
        desk.resolve(
            &mut questions.iter_mut().map(|question| question.identities().collect()).collect::<Vec<_>>(),
        )?;
        let context = context(view, desk.common);
        questions
            .iter()
            .for_each(|question| question.answer(&mut desk.shelf, &context, &view.origin, &mut turn.answers));
        self.settle_notices(desk, view, messages, &mut turn)?;
        if sends {
            self.take_notices(desk, view, &mut turn)?;
        }
        turn.has_posted |= !desk.shelf.notices.is_empty();
        Ok(turn)
    }

    fn settle_notices(
        &self,
        desk: &mut Desk,
        view: &View,
        messages: &[Message],
        turn: &mut Turn,
    ) -> Result<(), store::Error> {
        let answers = messages.iter().filter(|message| !message.header.is_request());
        let answers: Vec<_> =
            answers.filter_map(|answer| Some((answer, self.sent.get(&answer.header.hop_by_hop)?))).collect();
        desk.fetch(answers.iter().flat_map(|(_, posted)| posted.notice.keys()))?;
        let (settings, mut later, mut ended) = (&view.config.hss, Vec::new(), Vec::new());
        for (answer, posted) in answers {
            let may_retry = posted.attempts < settings.attempts;
            let sequel =
                posted.notice.settle(answer, may_retry, &mut desk.shelf, &context(view, desk.common));
            let wait = (settings.retry.as_millis() as i64) << (posted.attempts - 1).min(16);
            match sequel {
                Sequel::Retry => {
                    later.push(Posted { due: Posted::now() + wait, notice: posted.notice.clone(), ..*posted })
                }
                Sequel::Done | Sequel::GivenUp => ended.push(posted.id),
            }
            turn.settled.push((answer.header.hop_by_hop, sequel));
        }
        desk.postpone(&later)?;
        desk.forget(ended)
    }

    fn take_notices(&mut self, desk: &mut Desk, view: &View, turn: &mut Turn) -> Result<(), store::Error> {
        let mut due = desk.due_notices(self.room())?;
        due.retain(|posted| is_ours(posted, view));
        desk.fetch(due.iter().flat_map(|posted| posted.notice.keys()))?;
        // By then the router has answered, unless this gateway has died.
        let (lease, mut overtaken) =
            (Posted::now() + 2 * view.config.timers.request.as_millis() as i64 + 1000, Vec::new());
        for posted in due {
            self.number += 1;
            match posted.notice.request(&desk.shelf, &context(view, desk.common), self.number) {
                Some(request) => turn
                    .requests
                    .push((request, Posted { due: lease, attempts: posted.attempts + 1, ..posted })),
                None => overtaken.push(posted.id),
            }
        }
        turn.has_posted |= !overtaken.is_empty();
        desk.postpone(turn.requests.iter().map(|(_, posted)| posted))?;
        desk.forget(overtaken)
    }

    /// Logs a failure when it starts, and when it ends.
    fn report(&mut self, error: Option<&store::Error>) {
        let error = error.map(ToString::to_string).unwrap_or_default();
        match (error == self.last_error, error.is_empty()) {
            (true, _) => {}
            (false, true) => info!("the built-in HSS works again"),
            (false, false) => warn!("the built-in HSS answers 5012: {error}"),
        }
        self.last_error = error;
    }
}

fn note(agent: &Agent, posted: &Posted, answer: &Message, sequel: Sequel) {
    let (notice, command) = (&posted.notice, name_of(COMMANDS, posted.notice.command()));
    let outcome = match sequel {
        Sequel::Done => "done",
        Sequel::Retry => "retried",
        Sequel::GivenUp => "given_up",
    };
    agent.metrics().hss.notices.with_label_values(&[&command, outcome]).inc();
    if sequel == Sequel::GivenUp && agent.peers.lock().may_complain(Time::now()) {
        let (result, attempts) = (answer.outcome().unwrap_or_default(), posted.attempts);
        warn!(user = notice.impi(), scscf = notice.server.host, %result, attempts, "the S-CSCF has not taken a {command}");
    }
}
