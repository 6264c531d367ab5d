//! A stand-in for an HSS. It knows no subscribers, and by default says yes to everything.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use parking_lot::Mutex;
use socket2::SockRef;

use super::Peer;
use crate::peer::Identity;
use crate::wire::{Builder, Message, NO_STATE_MAINTAINED, id, result};

/// Appends the answer to a request, or nothing.
pub type Answerer = Arc<dyn Fn(&Identity, Message, &mut Vec<u8>) + Send + Sync>;

/// Appends a successful answer, ending with what `more` adds.
pub fn success(own: &Identity, request: Message, out: &mut Vec<u8>, more: impl FnOnce(&mut Builder)) {
    Builder::append(out, request.header.answer(result::SUCCESS), |answer| {
        request.find(id::SESSION_ID).map(|session| answer.raw(session.raw));
        answer.for_3gpp(
            id::VENDOR_SPECIFIC_APPLICATION_ID,
            id::AUTH_APPLICATION_ID,
            request.header.application,
        );
        own.write(
            answer.u32(id::RESULT_CODE, result::SUCCESS).u32(id::AUTH_SESSION_STATE, NO_STATE_MAINTAINED),
        );
        more(answer);
    });
}

/// It serves until it is dropped.
pub struct Hss {
    pub address: SocketAddr,
    requests: Arc<AtomicU64>,
    listener: TcpListener,
    connections: Arc<Mutex<Vec<TcpStream>>>,
}

impl Hss {
    pub fn start(address: SocketAddr, host: &str) -> io::Result<Self> {
        let answer = |own: &Identity, request: Message, out: &mut Vec<u8>| {
            success(own, request, out, |answer| _ = answer.put(id::SERVER_NAME, super::SERVER));
        };
        Self::with(TcpListener::bind(address)?, host, Arc::new(answer))
    }

    pub fn with(listener: TcpListener, host: &str, answerer: Answerer) -> io::Result<Self> {
        let hss = Self {
            address: listener.local_addr()?,
            requests: Arc::default(),
            listener,
            connections: Arc::default(),
        };
        let (listener, host) = (hss.listener.try_clone()?, host.to_owned());
        let (requests, connections) = (hss.requests.clone(), hss.connections.clone());
        thread::Builder::new().name("hss".into()).spawn(move || -> io::Result<()> {
            loop {
                let (stream, _) = listener.accept()?;
                connections.lock().push(stream.try_clone()?);
                stream.set_nodelay(true)?;
                let (peer, answerer, requests) =
                    (Peer::new(stream, &host)?, answerer.clone(), requests.clone());
                thread::spawn(move || serve(peer, &answerer, &requests));
            }
        })?;
        Ok(hss)
    }

    /// How many it has received, but for the links' own.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// Calls `visit` with each connection that it has accepted.
    pub fn each_connection(&self, visit: impl FnMut(&TcpStream)) {
        self.connections.lock().iter().for_each(visit);
    }
}

fn serve(mut peer: Peer, answerer: &Answerer, requests: &AtomicU64) -> io::Result<()> {
    let mut out = Vec::new();
    let outcome = std::iter::repeat(()).try_for_each(|()| {
        peer.fill()?;
        peer.drain(&mut out, |own, request, out| {
            requests.fetch_add(1, Relaxed);
            answerer(own, request, out);
        })?;
        peer.send(&out)?;
        out.clear();
        Ok(())
    });
    peer.stream.shutdown(Shutdown::Both).and(outcome)
}

impl Drop for Hss {
    fn drop(&mut self) {
        // This ends each thread's `accept` or `read`.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
        self.each_connection(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}
