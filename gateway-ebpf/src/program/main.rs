//! The kernel side of `dgw`. `docs/fast-path.md` tells how it takes part in a TCP connection.
//!
//! A frame goes through `frame` (is it ours?), `receive` (TCP), `stream` (where messages end),
//! `request` or `answer` (Diameter), `observe`, and `transmit`.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod answer;
mod avps;
mod buffer;
mod frame;
mod locate;
mod maps;
mod observe;
mod receive;
mod relay;
mod request;
mod slf;
mod stream;
mod sys;
mod transmit;

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use gateway_ebpf::lane::Kick;

/// Runs on every frame of an attached interface.
#[xdp(frags)]
fn dgw_xdp(context: XdpContext) -> u32 {
    sys::Frame::with(&context, |frame| receive::frame(frame, maps::this_cpus_lane()?))
        .unwrap_or(xdp_action::XDP_PASS)
}

/// Runs on what `dgw_xdp` passes, and acts on its kicks.
#[classifier]
fn dgw_kick(context: TcContext) -> i32 {
    sys::Packet::with(&context, |packet| {
        if packet.ethertype() != Kick::ETHERTYPE {
            return None;
        }
        let kick = packet.kick()?;
        (kick.cookie == maps::control()?.cookie.get()).then_some(())?;
        transmit::flush(packet, maps::this_cpus_lane()?, maps::lane(kick.lane.into())?);
        Some(TC_ACT_SHOT)
    })
    .unwrap_or(TC_ACT_UNSPEC)
}

/// Attached nowhere. Userspace runs it to send, so that TCP's sending side is written once.
#[classifier]
fn dgw_send(context: TcContext) -> i32 {
    sys::Packet::with(&context, |packet| {
        let kick = packet.kick()?;
        let lane = maps::lane(kick.own_lane)?;
        if kick.replay_len != 0 {
            packet.replay(lane, kick.replay_len, kick.replay_ifindex);
        } else {
            transmit::flush(packet, lane, maps::lane(kick.lane.into())?);
        }
        Some(())
    });
    TC_ACT_SHOT
}

/// Sends UDP over IPv4 straight back. The benchmark measures it as the least that a frame can cost.
#[xdp]
fn dgw_reflect(context: XdpContext) -> u32 {
    sys::reflect(&context).unwrap_or(xdp_action::XDP_PASS)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

#[allow(unsafe_code)]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
