//! The built-in HSS's two threads. To the router each is a peer with a link, so its queue is bounded and
//! its requests have deadlines, and a slow disk is only a slow server.
//!
//! A thread takes all that has been queued for it, works through that in one transaction, and answers once it
//! is committed. One thread writes. The other only reads, so calls go on while the first waits.

mod notices;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use gateway_ebpf::load::Load;
use tracing::{info, warn};

use self::notices::note;
use super::{Agent, worker};
use crate::config;
use crate::hss::{Context, Question, Sequel};
use crate::peer::Identity;
use crate::route::reply::{self, Reply};
use crate::route::{Link, Port, View};
use crate::store::{self, Common, Desk, Posted, Store, Trouble};
use crate::time::Time;
use crate::wire::{Fault, Message, result};

/// How often the store is asked for notices that others have posted.
const POLL: Duration = Duration::from_millis(200);
/// Messages in one transaction.
const MAX_BATCH: usize = 2048;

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
        let identity = Identity::from(&config.node);
        let (peer, bell) =
            (config::Peer::plain(identity.host.clone(), config.limits.open_requests), Arc::<Bell>::default());
        let link = Link::builtin(identity, peer.into(), bell.clone());
        let (store, common, sent, trouble) = Default::default();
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
            trouble,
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
    trouble: Trouble,
}

/// What a transaction has made, to be acted on once it is committed.
#[derive(Default)]
struct Turn {
    answers: Vec<u8>,
    requests: Vec<(Vec<u8>, Posted)>,
    settled: Vec<(u32, Sequel)>,
    /// Notices that could not be made into a request.
    unsent: Vec<(Posted, Fault, Sequel)>,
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
        match self.trouble.news(outcome.as_ref().map_or_else(Some, |turn| turn.locked.as_ref())) {
            Some(Ok(())) => info!("the built-in HSS works again"),
            Some(Err(error)) => warn!("the built-in HSS answers 5012: {error}"),
            None => {}
        }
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
            note(agent, &posted, &answer.outcome().unwrap_or_default(), sequel.unwrap_or(Sequel::Retry));
        }
        turn.unsent.iter().for_each(|(posted, fault, sequel)| note(agent, posted, fault, *sequel));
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
}
