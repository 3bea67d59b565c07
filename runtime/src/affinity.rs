//! Which CPUs a thread may run on.

#![allow(unsafe_code)]

use std::io;

use crate::reactor::check;

/// CPU numbers are below this, the largest `NR_CPUS` that Linux offers.
const MAX_CPUS: usize = 8192;

const WORD: usize = libc::c_ulong::BITS as usize;

type Mask = [libc::c_ulong; MAX_CPUS / WORD];

/// The CPUs that this thread may use, in ascending order.
pub(crate) fn get() -> io::Result<Vec<usize>> {
    let mut mask: Mask = [0; _];
    // SAFETY: the size is that of `mask`.
    check(unsafe { libc::sched_getaffinity(0, size_of::<Mask>(), mask.as_mut_ptr().cast()) })?;
    Ok((0..MAX_CPUS).filter(|cpu| mask[cpu / WORD] >> (cpu % WORD) & 1 == 1).collect())
}

/// Confines this thread to `cpus`.
pub(crate) fn set(cpus: &[usize]) -> io::Result<()> {
    let mut mask: Mask = [0; _];
    for cpu in cpus.iter().filter(|&&cpu| cpu < MAX_CPUS) {
        mask[cpu / WORD] |= 1 << (cpu % WORD);
    }
    // SAFETY: the size is that of `mask`.
    let result =
        check(unsafe { libc::sched_setaffinity(0, size_of::<Mask>(), mask.as_ptr().cast()) });
    result.map(drop).map_err(|error| match error.kind() {
        io::ErrorKind::InvalidInput => io::Error::new(
            error.kind(),
            format!("cannot run on CPU {cpus:?}: it is absent, or outside this process's cpuset"),
        ),
        _ => error,
    })
}
