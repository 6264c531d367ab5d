//! A message as a request and as an answer, through all that reads one.

use std::cell::RefCell;
use std::sync::Arc;

use dgw::hss::{Context, Question};
use dgw::lab::{Peer, success};
use dgw::locate::Locations;
use dgw::peer::Identity;
use dgw::route::{Batch, Detached, Link, Router};
use dgw::time::Time;
use dgw::wire::{Builder, HEADER_LEN, Header, Message, command, flag, id, mask};

use super::files::{SUBSCRIBERS, VAULT, provision};
use super::{CONFIG, SHAPE};

const USER: &str = "sip:mobile@ims.example.org";

thread_local! {
    static ROUTER: (Router, RefCell<Batch>) = {
        let table = Locations::load(&CONFIG, [1, 2], dgw::sys::allocate_table).unwrap().table().clone();
        let router = Router::new(CONFIG.clone().into(), table, Arc::default(), Box::new(|_| ()));
        let batch = Batch::new(&router.metrics);
        (router, batch.into())
    };
    static LINKS: [Arc<Link>; 3] = ["plain", "hidden", "east"].map(|name| {
        let identity = Identity { host: name.parse().unwrap(), realm: CONFIG.node.realm.clone() };
        let settings = CONFIG.named_peer(&identity.host).unwrap().clone();
        let link = Link::new(identity, settings, Arc::new(Detached::default()));
        ROUTER.with(|(router, _)| router.add_link(&link, true));
        link
    });
    static HSS: RefCell<(dgw::hss::Shelf, dgw::hss::profile::Catalog)> = provision(SUBSCRIBERS.as_bytes()).into();
    static CLOCK: RefCell<Time> = const { RefCell::new(Time(1)) };
}

pub fn run(bytes: &[u8]) {
    let Some(header) = Header::read(bytes) else { return };
    // Framing has a target of its own, so the length is put right.
    let with = |header| {
        let mut message = Builder::message(header, |_| ());
        message.extend(&bytes[HEADER_LEN..]);
        message[1..4].copy_from_slice(&(bytes.len() as u32).to_be_bytes()[1..]);
        message
    };
    let request = with(Header { flags: header.flags | flag::REQUEST, ..header });
    let request = Message::known(&request);
    assert!(!request.to_string().contains(|c: char| c.is_control() && c != '\n'));
    assert_eq!(Message::known(&mask::masked(&request)).header, request.header);
    serve(request);
    let sound = Peer::new(std::io::empty(), "c").unwrap().request(command::MULTIMEDIA_AUTH, USER, |_| ());
    for asker in 0..2 {
        relay(asker, request, |relayed| Builder::message(relayed.answer(2001), |_| ()));
        relay(asker, Message::known(&sound), |relayed| {
            with(Header { flags: header.flags & !flag::REQUEST, ..relayed })
        });
    }
}

/// Whatever the request and its answer hold, the asker gets exactly one answer.
fn relay(asker: usize, request: Message, answer: impl Fn(Header) -> Vec<u8>) {
    let links = LINKS.with(Clone::clone);
    // Any overload report or redirect of the last run has expired.
    let now = CLOCK.with_borrow_mut(|now| std::mem::replace(now, Time(now.0.wrapping_add(1 << 47))));
    let give = |link: &Arc<Link>, message: Message| {
        ROUTER.with(|(router, batch)| {
            router.work(&router.view(), &mut batch.borrow_mut(), now).on_message(link, message);
            batch.borrow_mut().dirty.clear();
        });
    };
    give(&links[asker], request);
    let mut answers = Vec::new();
    for (index, link) in links.iter().enumerate().cycle().take(links.len() * 4) {
        let mut queue = Vec::new();
        link.take_queue(&mut queue);
        assert_eq!(Message::all(&queue).map(|message| message.bytes().len()).sum::<usize>(), queue.len());
        for message in Message::all(&queue) {
            match message.header.is_request() {
                true => give(link, Message::known(&answer(message.header))),
                false => answers.push((index, message.header.hop_by_hop, message.header.command)),
            }
        }
    }
    assert_eq!(answers, [(asker, request.header.hop_by_hop, request.header.command)]);
}

/// Each request leaves the subscriptions in a state that can be stored, for the next to find.
fn serve(request: Message) {
    let Ok(mut question) = Question::new(request, &SHAPE) else { return };
    HSS.with_borrow_mut(|(shelf, catalog)| {
        let context =
            Context { node: &CONFIG.node, shape: &SHAPE, catalog, vault: Some(&VAULT), random: |_| true };
        question.identities().for_each(|sought| sought.widen(&catalog.wildcards));
        let mut answer = Vec::new();
        question.answer(shelf, &context, &dgw::route::reply::origin_avps(&CONFIG.node), &mut answer);
        assert!(Message::known(&answer).check().is_ok() && Message::known(&answer).result().is_some());
        for notice in std::mem::take(&mut shelf.notices) {
            if let Ok(Some(request)) = notice.request(shelf, &context, 1) {
                assert!(Message::known(&request).check().is_ok());
            }
        }
        for id in std::mem::take(&mut shelf.touched).into_keys() {
            assert!(shelf.get(id).is_none_or(|record| record.state.fits(&record.subscription)));
        }
    });
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut peer = Peer::new(std::io::empty(), "scscf").unwrap();
    let extras: [fn(&mut Builder); 5] = [
        |_| (),
        |more| {
            _ = more
                .put(id::DESTINATION_HOST, "east")
                .put(id::ROUTE_RECORD, "edge")
                .u32(id::DRMP, 3)
                .u32(id::UAR_FLAGS, 1)
        },
        |more| {
            _ = more
                .group(id::USER_IDENTITY, |group| _ = group.put(id::MSISDN, [0x21, 0xf3]))
                .put(id::WILDCARDED_PUBLIC_IDENTITY, "sip:room-!.*!@ims.example.org")
        },
        |more| {
            _ = more.group(id::PROXY_INFO, |group| {
                _ = group.put(id::PROXY_HOST, "edge").put(id::PROXY_STATE, "s")
            })
        },
        |more| {
            dgw::cx::feature::write(more.u32(id::MULTIPLE_REGISTRATION_INDICATION, 1), 15);
            more.group(id::SCSCF_RESTORATION_INFO, |info| {
                info.put(id::USER_NAME, &USER[4..]);
                info.group(id::RESTORATION_INFO, |one| {
                    _ = one.put(id::PATH, "<sip:p>").put(id::CONTACT, "<sip:c>;reg-id=1")
                });
            });
        },
    ];
    let mut seeds: Vec<_> =
        (300..=305).flat_map(|command| extras.map(|extra| peer.request(command, USER, extra))).collect();
    let (request, mut answer) = (seeds[0].clone(), Vec::new());
    success(&peer.identity, Message::known(&request), &mut answer, |answer| {
        answer.group(id::OC_OLR, |report| {
            report
                .put(id::OC_SEQUENCE_NUMBER, [1; 8])
                .u32(id::OC_REPORT_TYPE, 0)
                .u32(id::OC_REDUCTION_PERCENTAGE, 50);
        });
    });
    let redirect = Builder::message(Message::known(&request).header.answer(3006), |answer| {
        answer.u32(id::RESULT_CODE, 3006).put(id::REDIRECT_HOST, "aaa://hidden:3868;transport=tcp");
        answer.u32(id::REDIRECT_HOST_USAGE, 6).u32(id::REDIRECT_MAX_CACHE_TIME, 9);
    });
    seeds.extend([answer, redirect]);
    seeds
}
