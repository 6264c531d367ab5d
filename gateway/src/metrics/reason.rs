//! Why routing did not take a request straight to its answer. Each reason is a label of a metric.

use gateway_ebpf::reasons;

reasons! {
    /// Why a request went on to another peer.
    Retry {
        /// The last one's link was lost, or its watchdog is not answered.
        Link = "link",
        Timeout = "timeout",
        /// It answered 3002 or 3004, or with a malformed message.
        Error = "error",
        Redirect = "redirect",
    }
}

reasons! {
    /// Why a request was refused for overload.
    Shed {
        /// The asker is over its rate limit.
        Rate = "rate",
        /// The servers have too many open requests.
        Open = "open",
        /// A server has reported overload.
        Doic = "doic",
        /// The gateway is stopping.
        Drain = "drain",
    }
}
