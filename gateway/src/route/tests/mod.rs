mod deciding;
mod editing;
mod failover;
mod overload;

use std::time::Duration;

use super::world::World;
use crate::wire::{Builder, Header, Message, command, flag, id, result};

const ALICE: &str = "sip:alice@ims.example.org";
const BOB: &str = "sip:bob@ims.example.org";
const NOBODY: &str = "sip:nobody@ims.example.org";
const LOCATIONS: &str =
    "sip:alice@ims.example.org,east\nsip:bob@ims.example.org,west\ncarol@ims.example.org,west
    tel:+1555*,west\nimsi:00101*,east";
const SECOND: Duration = Duration::from_secs(1);

/// The pools `east`, of `e1` and then `e2`, and `west`, of `w1`. `first` is added to the entry of `e1`.
fn pools(first: &str) -> String {
    format!(
        "[[peer]]\nhost = 'e1'\nconnect = 'e1:3868'\n{first}
        [[peer]]\nhost = 'e2'\nconnect = 'e2:3868'
        [[peer]]\nhost = 'w1'\nconnect = 'w1:3868'
        [[pool]]\nname = 'east'\nmembers = [{{ peer = 'e2', priority = 2 }}, {{ peer = 'e1' }}]
        [[pool]]\nname = 'west'\nmembers = [{{ peer = 'w1' }}]\n"
    )
}

/// With the client `c` and all members linked.
fn world(config: &str) -> World {
    world_with("", config)
}

fn world_with(first: &str, config: &str) -> World {
    World::new(&(config.to_owned() + "\n" + &pools(first)), LOCATIONS).linked(&["c", "e1", "e2", "w1"])
}

fn result_of(answer: &[u8]) -> u32 {
    Message::known(answer).result().unwrap()
}

fn texts(message: &[u8], id: id::Id) -> Vec<&str> {
    Message::known(message).avps().with(id).map(|avp| avp.text().unwrap()).collect()
}

fn is_retry(request: &[u8]) -> bool {
    Message::known(request).header.has(flag::RETRANSMITTED)
}

/// A request with nothing but a session, the realm and what `more` adds.
fn bare(application: u32, command: u32, session: &str, more: impl FnOnce(&mut Builder)) -> Vec<u8> {
    let header =
        Header { flags: flag::REQUEST | flag::PROXIABLE, command, application, hop_by_hop: 7, end_to_end: 8 };
    Builder::message(header, |request| {
        more(request.put(id::SESSION_ID, session).put(id::DESTINATION_REALM, crate::lab::REALM))
    })
}

/// `message` with another value for an AVP, or without it.
fn changed(message: &[u8], id: id::Id, value: Option<&[u8]>) -> Vec<u8> {
    let message = Message::known(message);
    Builder::message(message.header, |out| {
        for avp in message.avps().flatten() {
            match value {
                _ if avp.id != id => _ = out.raw(avp.raw),
                Some(value) => _ = out.put(id, value),
                None => {}
            }
        }
    })
}

impl World {
    /// Has `c` send an LIR.
    fn ask(&mut self, user: &str, more: impl FnOnce(&mut Builder)) -> Vec<u8> {
        let request = self.request("c", command::LOCATION_INFO, user, more);
        self.send("c", &request);
        request
    }

    /// Has `server` answer with this Result-Code.
    fn fail(&self, server: &str, request: &[u8], result: u32, more: impl FnOnce(&mut Builder)) {
        let header = Message::known(request).header.answer(result);
        self.send(
            server,
            &Builder::message(header, |answer| {
                more(answer.u32(id::RESULT_CODE, result).put(id::ORIGIN_HOST, server))
            }),
        );
    }

    /// Who gets a request from `c`: a server's name, or the Result-Code that `c` gets.
    #[track_caller]
    fn fate(&self, request: &[u8]) -> String {
        self.send("c", request);
        let names: Vec<_> = self.router.view().links.keys().map(ToString::to_string).collect();
        let got = |name: &String| {
            self.take(name).into_iter().map(|message| (name.clone(), message)).collect::<Vec<_>>()
        };
        let [(name, message)] = &names.iter().flat_map(got).collect::<Vec<_>>()[..] else {
            panic!("not one message")
        };
        if name == "c" {
            return result_of(message).to_string();
        }
        self.succeed(name, message, |_| ());
        assert_eq!(result_of(&self.take_one("c")), result::SUCCESS);
        name.clone()
    }
}
