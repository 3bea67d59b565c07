//! How each family of cards differs from Soft-RoCE, as its driver's source says.

/// The traits of one family.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// What it has of type 2 memory windows.
    pub windows: Windows,
    /// The most bytes that a request takes inline.
    pub inline: usize,
    /// Whether it has shared receive queues.
    pub shared_receives: bool,
    /// Whether it is an iWARP card. A read must then land in memory that the peer may write to, and a
    /// message that finds no receive is not sent again.
    pub iwarp: bool,
    /// Whether its queues count against the locked-memory limit.
    pub pins_queues: bool,
    /// A device that has no reliable-connection queue pairs.
    pub unusable: Option<&'static str>,
}

/// What a card has of type 2 memory windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Windows {
    /// They work, up to this many bytes.
    UpTo(u64),
    /// Its flags say that it has them, but its library has no call for them.
    Advertised,
    /// It has none, and says so.
    Missing,
}

/// What matters of a work request.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// It binds a window of this many bytes.
    Bind(u64),
    /// It reads into memory that has the right of remote write, or not.
    Read(bool),
    /// It has this many bytes inline.
    Inline(usize),
}

impl Profile {
    const PLAIN: Self = Self {
        windows: Windows::UpTo(u64::MAX),
        inline: 512,
        shared_receives: true,
        iwarp: false,
        pins_queues: false,
        unusable: None,
    };

    /// The family of this name, if there is one.
    pub fn named(name: &str) -> Option<Self> {
        let plain = Self::PLAIN;
        let intel =
            Self { windows: Windows::Missing, inline: 101, shared_receives: false, ..plain };
        Some(match name {
            "nvidia" => Self { windows: Windows::UpTo(2 << 30), pins_queues: true, ..plain },
            "broadcom" => Self { windows: Windows::Advertised, inline: 96, ..plain },
            "intel-roce" => intel,
            "iwarp" => Self { iwarp: true, inline: 96, ..intel },
            // The guest's second device, so that a host can have one that works beside it.
            "efa" => Self { unusable: Some("rxe1"), ..plain },
            _ => return None,
        })
    }

    /// The error number with which the card refuses `request`, if it does.
    pub fn refusal(&self, request: Request) -> Option<i32> {
        match (request, self.windows) {
            (Request::Bind(len), Windows::UpTo(most)) => (len > most).then_some(libc::EOPNOTSUPP),
            (Request::Bind(_), _) => Some(libc::EINVAL),
            (Request::Read(may_write), _) => (self.iwarp && !may_write).then_some(libc::EACCES),
            (Request::Inline(len), _) => (len > self.inline).then_some(libc::ENOMEM),
        }
    }

    #[cfg(feature = "linked")]
    pub(crate) fn chosen() -> &'static Self {
        static CHOSEN: std::sync::LazyLock<Profile> = std::sync::LazyLock::new(|| {
            let name = std::env::var("RDMA_KV_CARD").unwrap_or_default();
            Profile::named(&name)
                .expect("RDMA_KV_CARD is nvidia, broadcom, intel-roce, iwarp or efa")
        });
        &CHOSEN
    }
}
