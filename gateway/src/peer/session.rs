//! One connection, from its first byte to its last (RFC 6733 5.3 to 5.6).

use std::collections::VecDeque;
use std::time::Duration;

use super::watchdog::{Step, Watchdog};
use super::{Identity, Local};
use crate::config::{Name, Timers};
use crate::time::Time;
use crate::wire::{Builder, Fault, FramingError, Header, Message, command, flag, id, result};

/// How long a goodbye may take.
const GOODBYE: Duration = Duration::from_secs(2);

/// Disconnect-Cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Rebooting = 0,
    DoNotWantToTalk = 2,
}

/// Why a connection ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum End {
    #[error("no CER or CEA came in time")]
    Silent,
    #[error("the first message was not a CER or CEA")]
    OutOfTurn,
    #[error("refused: {0}")]
    Refused(Fault),
    #[error("the peer refused our CER with result {0}")]
    RefusedByPeer(u32),
    #[error("the peer calls itself {0}")]
    Impostor(Name),
    #[error("another connection to the peer won")]
    Superseded,
    #[error("the watchdog was not answered")]
    Watchdog,
    #[error("{0}")]
    Framing(FramingError),
    #[error("the peer disconnected, with cause {cause}")]
    PeerLeft { cause: u32 },
    #[error("we disconnected")]
    Left,
    #[error("{0}")]
    Transport(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The peer has said who it is. The caller must `open` or `refuse`.
    Introduced(Identity),
    /// The link may be sent requests.
    Usable,
    /// The watchdog failed: send its open requests elsewhere, and no new ones.
    Suspect,
    /// No new requests, though answers may still come.
    Leaving,
    /// Write what is left, and close.
    Ended(End),
}

enum State {
    AwaitingCer,
    /// From the peer with this name.
    AwaitingCea(Name),
    /// With the header of the CER to answer, if the peer dialled.
    Introduced(Option<Header>),
    Open(Watchdog),
    Closing(End),
    Closed,
}

pub struct Session {
    local: Local,
    state: State,
    /// For every state but `Open`.
    deadline: Time,
    watchdog_interval: Duration,
    random: fastrand::Rng,
    output: Vec<u8>,
    events: VecDeque<Event>,
}

impl Session {
    /// For a connection that the peer made.
    pub fn accept(local: Local, timers: &Timers, now: Time, seed: u64) -> Self {
        Self {
            local,
            state: State::AwaitingCer,
            deadline: now + timers.handshake,
            watchdog_interval: timers.watchdog,
            random: fastrand::Rng::with_seed(seed),
            output: Vec::new(),
            events: VecDeque::new(),
        }
    }

    /// For a connection that we made to `peer`.
    pub fn dial(local: Local, peer: Name, timers: &Timers, now: Time, seed: u64) -> Self {
        let mut session = Self { state: State::AwaitingCea(peer), ..Self::accept(local, timers, now, seed) };
        let header = session.request_header(command::CAPABILITIES_EXCHANGE);
        Builder::append(&mut session.output, header, |cer| session.local.write_capabilities(cer));
        session
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Whole messages for the peer.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    pub fn deadline(&self) -> Time {
        match &self.state {
            State::Open(watchdog) => watchdog.deadline(),
            State::Closed => Time::NEVER,
            _ => self.deadline,
        }
    }

    /// Whether messages other than the link's own are to be routed.
    pub fn is_established(&self) -> bool {
        matches!(self.state, State::Open(_) | State::Closing(_))
    }

    /// Whether further messages must wait: for `open` or `refuse`, or for good.
    pub fn is_paused(&self) -> bool {
        matches!(self.state, State::Introduced(_) | State::Closed)
    }

    /// How the connection ends if the peer closes it now. A goodbye without its answer is still one.
    pub fn end_of_stream(&self, otherwise: End) -> End {
        match &self.state {
            State::Closing(end) => end.clone(),
            _ => otherwise,
        }
    }

    /// Takes a message that is not for routing.
    pub fn on_message(&mut self, message: &Message, now: Time) {
        let header = message.header;
        match (&self.state, header.command, header.is_request()) {
            (State::AwaitingCer, command::CAPABILITIES_EXCHANGE, true) => {
                self.state = State::Introduced(Some(header));
                self.introduce(message);
            }
            (State::AwaitingCea(expected), command::CAPABILITIES_EXCHANGE, false) => {
                let origin = message.find(id::ORIGIN_HOST).and_then(|avp| Name::new(avp.data));
                match (message.result().unwrap_or(0), origin) {
                    (result, _) if result != result::SUCCESS => self.end(End::RefusedByPeer(result)),
                    (_, Some(origin)) if origin != *expected => self.end(End::Impostor(origin)),
                    _ => {
                        self.state = State::Introduced(None);
                        self.introduce(message);
                    }
                }
            }
            (State::AwaitingCer | State::AwaitingCea(_), ..) => self.end(End::OutOfTurn),
            (State::Introduced(_) | State::Closed, ..) => {}
            (_, _, true) => self.on_request(message, now),
            (_, command::DEVICE_WATCHDOG, false) => self.watch(|watchdog| watchdog.on_answer(now)),
            (State::Closing(End::Left), command::DISCONNECT_PEER, false) => self.end(End::Left),
            _ => {}
        }
    }

    /// Notes that the peer has sent something.
    pub fn on_traffic(&mut self, now: Time) {
        self.watch(|watchdog| watchdog.on_traffic(now));
    }

    /// `stream` starts with what cannot be a message.
    pub fn on_lost_framing(&mut self, stream: &[u8], error: FramingError) {
        if let Some(header) =
            Header::read(stream).filter(|header| header.is_request() && self.is_established())
        {
            self.answer(header, Err(&Fault::new(error.result(), "the message's version or length is wrong")));
        }
        self.end(End::Framing(error));
    }

    pub fn on_time(&mut self, now: Time) {
        match &self.state {
            _ if now < self.deadline() => {}
            State::Open(_) => self.watch(|watchdog| Some(watchdog.on_timeout(now))),
            State::Closing(end) => self.end(end.clone()),
            State::Introduced(_) => self.refuse_as_second(),
            _ => self.end(End::Silent),
        }
    }

    /// Lets the peer in. If its last link ended by the watchdog, it must first prove itself.
    pub fn open(&mut self, has_failed: bool, now: Time) {
        let State::Introduced(cer) = self.state else { return };
        if let Some(cer) = cer {
            self.answer(cer, Ok(()));
        }
        self.state = State::Open(Watchdog::new(self.watchdog_interval, self.random.f64(), now));
        self.watch(|watchdog| Some(if has_failed { watchdog.reopen() } else { Step::Failback }));
    }

    pub fn refuse(&mut self, fault: Fault) {
        if let State::Introduced(Some(cer)) = self.state {
            self.answer(cer, Err(&fault));
        }
        self.end(End::Refused(fault));
    }

    /// Refuses a peer because it has a link.
    pub fn refuse_as_second(&mut self) {
        self.refuse(Fault::new(result::ELECTION_LOST, "this peer is connected already"));
    }

    /// Sends a watchdog now. If the peer has restarted, that ends the connection quickly.
    pub fn probe(&mut self) {
        self.watch(|watchdog| Some(watchdog.ask()));
    }

    pub fn disconnect(&mut self, cause: Cause, now: Time) {
        match self.state {
            State::Open(_) => {
                let header = self.request_header(command::DISCONNECT_PEER);
                Builder::append(&mut self.output, header, |dpr| {
                    self.local.identity.write(dpr);
                    dpr.u32(id::DISCONNECT_CAUSE, cause as u32);
                });
                self.leave(End::Left, now);
            }
            State::Closing(_) => {}
            _ => self.end(End::Left),
        }
    }

    pub fn end(&mut self, end: End) {
        if !matches!(std::mem::replace(&mut self.state, State::Closed), State::Closed) {
            self.events.push_back(Event::Ended(end));
        }
    }

    fn leave(&mut self, end: End, now: Time) {
        self.state = State::Closing(end);
        self.deadline = now + GOODBYE;
        self.events.push_back(Event::Leaving);
    }

    fn introduce(&mut self, capabilities: &Message) {
        match Identity::of_capabilities(capabilities) {
            Ok(identity) => self.events.push_back(Event::Introduced(identity)),
            Err(fault) => self.refuse(fault),
        }
    }

    fn on_request(&mut self, request: &Message, now: Time) {
        let soundness = request.check();
        self.answer(request.header, soundness.as_ref().copied());
        if request.header.command == command::DISCONNECT_PEER
            && soundness.is_ok()
            && matches!(self.state, State::Open(_))
        {
            self.leave(End::PeerLeft { cause: request.u32(id::DISCONNECT_CAUSE).unwrap_or(0) }, now);
        }
    }

    fn answer(&mut self, request: Header, outcome: Result<(), &Fault>) {
        let result = outcome.err().map_or(result::SUCCESS, |fault| fault.result);
        Builder::append(&mut self.output, request.answer(result), |answer| {
            answer.u32(id::RESULT_CODE, result);
            if request.command == command::CAPABILITIES_EXCHANGE {
                self.local.write_capabilities(answer);
            } else {
                self.local.identity.write(answer);
            }
            if let Err(fault) = outcome {
                fault.write_details(answer);
            }
        });
    }

    fn watch(&mut self, tell: impl FnOnce(&mut Watchdog) -> Option<Step>) {
        let State::Open(watchdog) = &mut self.state else { return };
        match tell(watchdog) {
            Some(Step::SendRequest) => {
                let header = self.request_header(command::DEVICE_WATCHDOG);
                Builder::append(&mut self.output, header, |dwr| {
                    self.local.identity.write(dwr);
                    dwr.u32(id::ORIGIN_STATE_ID, self.local.state);
                });
            }
            Some(Step::Failover) => self.events.push_back(Event::Suspect),
            Some(Step::Failback) => self.events.push_back(Event::Usable),
            Some(Step::Close) => self.end(End::Watchdog),
            None => {}
        }
    }

    fn request_header(&mut self, command: u32) -> Header {
        let (hop_by_hop, end_to_end) = (self.random.u32(..), self.random.u32(..));
        Header { flags: flag::REQUEST, command, application: 0, hop_by_hop, end_to_end }
    }
}
