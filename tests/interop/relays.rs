//! The relays that the benchmark compares the gateway with.

use dgw::lab::Cable;
use dgw::lab::load::{Pace, Plan, Progress};
use dgw::wire::result;

use crate::rivals::process::has_program;
use crate::rivals::{Rival, warm_up};
use crate::support::rig::Rig;
use crate::support::{has_root, host};

fn spreads_requests(rival: Rival) {
    if !has_root() || !has_program(rival.program()) {
        return;
    }
    let rig = Rig::new(Cable::default());
    let [east, west] = ["east", "west"].map(|name| rig.hss(name));
    let servers = [(&*host("east"), east.address), (&*host("west"), west.address)];
    let _relay = rival.start(Some(&rig.home), rig.address(), &servers);

    let plan = Plan { peers: 64, pace: Pace::Open(4), requests: 2000, ..Plan::default() };
    let mut generator = rig.generator(&plan);
    warm_up(&mut generator, &plan);
    let report = generator.run(&plan, &Progress::default()).unwrap();
    assert!(report.is_clean() && report.with_result(result::SUCCESS) == plan.requests, "{report}");
    assert!(east.requests().min(west.requests()) > plan.requests / 4);
}

#[test]
fn free_diameter_spreads_the_requests_of_64_clients_over_two_servers() {
    spreads_requests(Rival::FreeDiameter);
}

#[test]
fn otp_spreads_the_requests_of_64_clients_over_two_servers() {
    spreads_requests(Rival::Otp);
}
