//! What an allocation really costs.

/// The bytes that the allocator sets aside for a request of `len`. It has four sizes to each
/// doubling, and rounds the largest to whole chunks.
pub const fn footprint(len: usize) -> usize {
    const LEAST_STEP: usize = 16;
    const GREATEST_STEP: usize = 64 << 10;
    let step = match len.next_power_of_two() / 8 {
        ..LEAST_STEP => LEAST_STEP,
        GREATEST_STEP.. => GREATEST_STEP,
        step => step,
    };
    (len + step - 1) & !(step - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_round_up_to_a_class() {
        assert_eq!([0, 1, 32, 33, 129, 1025].map(footprint), [0, 16, 32, 48, 160, 1280]);
        assert_eq!(footprint((32 << 20) + 1), (32 << 20) + (64 << 10));
    }
}
