//! What this project's other crates share with the runtime. None of it is part of the stable API.

mod hosted;
mod notify;
mod pace;
mod spares;

pub use self::hosted::Hosted;
pub use self::notify::Notify;
pub use self::pace::Pace;
pub use self::spares::Spares;
pub use crate::fabric::memory::RegionExt;
