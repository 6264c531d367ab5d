//! One connection's state machine, on a script of messages, raw bytes, waits and the gateway's own decisions.

use std::time::Duration;

use dgw::lab::Peer;
use dgw::peer::{Cause, Event, Local, Session};
use dgw::time::Time;
use dgw::wire::{Message, command};

use super::CONFIG;

/// A script's steps. Any other byte is followed by so many bytes from the peer.
const WAIT: u8 = 250;
const OPEN: u8 = 251;
const REOPEN: u8 = 252;
const REFUSE: u8 = 253;
const PROBE: u8 = 254;
const LEAVE: u8 = 255;

pub fn run(bytes: &[u8]) {
    let Some((first, mut script)) = bytes.split_first() else { return };
    let identity = Peer::new(std::io::empty(), "dra").unwrap().identity;
    let (local, mut now) =
        (Local { identity, addresses: Vec::new(), applications: Vec::new(), state: 1 }, Time(1));
    let mut session = match first % 2 {
        0 => Session::accept(local, &CONFIG.timers, now, 1),
        _ => Session::dial(local, "peer".parse().unwrap(), &CONFIG.timers, now, 1),
    };
    let (mut stream, mut events) = (Vec::new(), Vec::new());
    while let Some(&step) = script.split_off_first() {
        match step {
            WAIT => {
                now = now + Duration::from_millis(u64::from(*script.split_off_first().unwrap_or(&0)) * 200)
            }
            OPEN | REOPEN => session.open(step == REOPEN, now),
            REFUSE => session.refuse_as_second(),
            PROBE => session.probe(),
            LEAVE => session.disconnect(Cause::Rebooting, now),
            len => stream.extend(script.split_off(..script.len().min(len.into())).unwrap()),
        }
        session.on_time(now);
        while !session.is_paused() {
            match Message::first(&stream, 1 << 14) {
                Ok(Some(message)) => {
                    session.on_message(&message, now);
                    session.on_traffic(now);
                    stream.drain(..message.bytes().len());
                }
                Ok(None) => break,
                Err(error) => session.on_lost_framing(&stream, error),
            }
        }
        let output = session.take_output();
        let sound = Message::all(&output).filter(|message| message.check().is_ok());
        assert_eq!(sound.map(|message| message.bytes().len()).sum::<usize>(), output.len());
        events.extend(std::iter::from_fn(|| session.next_event()));
    }
    // A peer that falls silent is always let go.
    for _ in 0..8 {
        session.on_time(session.deadline());
    }
    events.extend(std::iter::from_fn(|| session.next_event()));
    let first = |is_it: fn(&Event) -> bool| events.iter().position(is_it);
    assert_eq!(first(|event| matches!(event, Event::Ended(_))), Some(events.len() - 1), "{events:?}");
    let is_known = first(|event| matches!(event, Event::Introduced(_))) == Some(0);
    assert!(is_known || !events.contains(&Event::Usable), "{events:?}");
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut peer = Peer::new(std::io::empty(), "peer").unwrap();
    let step = |message: Vec<u8>| [vec![message.len() as u8], message].concat();
    let requests = [command::CAPABILITIES_EXCHANGE, command::DEVICE_WATCHDOG, command::DISCONNECT_PEER]
        .map(|command| peer.base_request(command));
    let [cea, dwa, dpa] = requests.each_ref().map(|request| {
        let mut answer = Vec::new();
        <Peer>::base_answer(&peer.identity, &Message::known(request), &mut answer);
        step(answer)
    });
    let [cer, dwr, dpr] = requests.map(step);
    vec![
        [&[0][..], &cer, &[OPEN], &dwr, &[WAIT, 170], &dwa, &[PROBE], &dpr].concat(),
        [&[1][..], &cea, &[REOPEN], &dwa, &dwa, &dwa, &[WAIT, 250, WAIT, 250], &dwa, &[LEAVE], &dpa].concat(),
        [&[0][..], &cer, &[REFUSE]].concat(),
    ]
}
