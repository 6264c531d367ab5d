//! Why something left the fast path. Each reason is a label of a metric.

/// An enum whose variants are the values of a label.
#[macro_export]
macro_rules! reasons {
    ($(#[$doc:meta])* $name:ident { $($(#[$meaning:meta])* $variant:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum $name { $($(#[$meaning])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}

reasons! {
    /// Why a message on an adopted connection went to userspace.
    Deferral {
        /// CER, DWR, DPR, their answers, or an application that XDP does not route.
        Application = "application",
        /// Longer, or with more AVPs, than XDP takes.
        Size = "size",
        Malformed = "malformed",
        /// A rule or a peer's setting needs userspace, or the request is refused.
        Rule = "rule",
        /// An unusual spelling, a possible wildcard, or several identities.
        Identity = "identity",
        /// The plan is being replaced.
        Reload = "reload",
        /// The other connection is not adopted.
        Destination = "destination",
        /// A send ring, a lock or the table of pending requests had no room.
        Busy = "busy",
        /// A rate limit or a cap on open requests is near, or a member has reported overload or redirected.
        Overload = "overload",
        /// An answer to a request that userspace sent, or to none.
        NotPending = "not_pending",
        /// An answer that may call for another try.
        Error = "error_answer",
    }
}

reasons! {
    /// Why a connection went back to the kernel.
    Release {
        /// A segment came out of order.
        Gap = "gap",
        /// SACK or duplicate ACKs show that the peer misses a segment.
        Hole = "hole",
        /// No ACK came in time.
        Timeout = "timeout",
        ClosedWindow = "closed_window",
        /// FIN or RST, or the gateway is closing it.
        End = "end",
        Checksum = "checksum",
        /// A frame too long for XDP, urgent data or a stale timestamp.
        Unusual = "unusual",
        /// The peer sent more than the window that XDP offers.
        Overrun = "overrun",
        /// The peer sends requests in full segments. A socket takes those in larger gulps, and is cheaper.
        Pipelined = "pipelined",
        /// Most of its messages go to userspace anyway.
        Deferred = "deferred",
        /// `[fast_path] handover_every` is set.
        Forced = "forced",
    }
}

reasons! {
    /// Why a connection was not adopted.
    Refusal {
        /// None of its segments came through an attached interface, in clear.
        Unseen = "unseen",
        /// Its segments come with blank or wrong checksums, as from a veth with transmit offload.
        Checksum = "checksum",
        /// Its segments come merged, or longer than XDP takes.
        Oversize = "oversize",
        /// The interface strips its VLAN tag before XDP sees it.
        Vlan = "vlan",
        /// ECN, or timestamps in microseconds, which cannot be handed back.
        Options = "tcp_options",
        /// It is recovering from loss, or has more queued than a send ring holds.
        Unsettled = "unsettled",
        /// All of `[fast_path] connections` are in use.
        Full = "full",
        /// A system call failed.
        System = "system",
    }
}
