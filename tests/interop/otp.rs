//! Erlang/OTP's stack as the gateway's peer.

use dgw::lab::load::{Generator, Pace, Plan, Progress};
use dgw::wire::result;

use crate::network::{HOMES, proxy_to, relay_address, rig_for};
use crate::rivals::{otp, wait_for_answers, warm_up};
use crate::support::{host, judge, locations};

#[test]
fn otp_relays_through_the_gateway_to_each_users_hss() {
    let Some(rig) = rig_for(otp::PROGRAM) else { return };
    let servers = HOMES.map(|(_, home)| rig.hss(home));
    let gateway = rig.start(&proxy_to(&servers), &locations(1000));
    let address = relay_address(&rig);
    let _relay = otp::start(&host("relay"), address, &[(&host("dra"), rig.address())]);
    gateway.wait_for("dgw_links", 3);
    wait_for_answers(address, [&*host("east")]);

    let plan = Plan { pace: Pace::Open(16), requests: 1000, judge: judge(), ..Plan::default() };
    let mut generator = Generator::connect(address, &plan).unwrap();
    warm_up(&mut generator, &plan);
    let report = generator.run(&plan, &Progress::default()).unwrap();
    assert!(report.is_clean() && report.with_result(result::SUCCESS) == plan.requests, "{report}");
}
