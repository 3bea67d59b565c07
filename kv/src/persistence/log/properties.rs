//! What holds for any bytes in a log's files. The fuzzer and a seeded test both check it.

use super::manifest::Manifest;
use super::scanner::{Scanner, ends_in_command};

/// The commands with the offsets of their ends, the offset after them, and whether that has damage.
type Findings = (Vec<(Vec<Vec<u8>>, u64)>, u64, bool);

/// Checks `bytes` as a manifest, and as an increment.
///
/// # Panics
///
/// If a property does not hold.
#[cfg_attr(not(fuzzing), expect(unreachable_pub, reason = "only the fuzzer is given it"))]
pub fn check_log(bytes: &[u8]) {
    if let Ok(manifest) = Manifest::parse(bytes) {
        assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
    }
    let whole = scan(bytes, bytes.len().max(1));
    assert_eq!(scan(bytes, 1 + bytes.len() % 7), whole, "the size of a read matters");

    // Cutting off the rest leaves a sound file, and tearing that anywhere only loses its end.
    let (commands, end, _) = whole;
    let sound = &bytes[..end as usize];
    assert_eq!(scan(sound, 64), (commands.clone(), end, false));
    let torn = sound.len() * usize::from(bytes.last().copied().unwrap_or(0)) / 256;
    let (kept, _, is_damaged) = scan(&sound[..torn], 64);
    assert!(!is_damaged);
    assert!(kept.iter().eq(commands.iter().take_while(|(_, end)| *end <= torn as u64)));
    ends_in_command(bytes);
}

fn scan(bytes: &[u8], step: usize) -> Findings {
    let (mut scanner, mut commands) = (Scanner::new(0), Vec::new());
    for chunk in bytes.chunks(step) {
        scanner.feed(chunk);
        loop {
            let words = match scanner.next() {
                Ok(Some(command)) => command.iter().map(Vec::from).collect(),
                Ok(None) => break,
                Err(_) => return (commands, scanner.offset(), true),
            };
            commands.push((words, scanner.offset()));
        }
    }
    (commands, scanner.offset(), false)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEEDS: [&[u8]; 2] = [
        include_bytes!("../../../../fuzz/seeds/log/increment"),
        include_bytes!("../../../../fuzz/seeds/log/manifest"),
    ];

    #[test]
    fn they_hold_for_files_with_random_damage() {
        assert_eq!(scan(SEEDS[0], 3).0.len(), 5);
        assert_eq!(Manifest::parse(SEEDS[1]).unwrap().parts().count(), 3);
        for seed in 0..4000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut bytes = SEEDS[seed as usize % 2].to_vec();
            for _ in 0..random.u8(..3) {
                let (at, byte) =
                    (random.usize(..bytes.len()), random.choice(b"*$#\r\n \"019bih\0"));
                bytes.splice(at..at + random.usize(..2), byte.copied().filter(|_| random.bool()));
            }
            let outcome = std::panic::catch_unwind(|| check_log(&bytes));
            assert!(outcome.is_ok(), "seed {seed}");
        }
    }

    #[test]
    fn a_manifest_that_could_lose_or_destroy_data_is_refused() {
        let cases = [
            ("", "it lists no file"),
            ("file a seq 1 type h\n", "it lists no file"),
            ("file a seq 1 type b\nfile a seq 1 type h\n", "it lists \"a\" twice"),
            ("file ../a seq 1 type h\n", "line 1: \"../a\" is not the name"),
            ("file a seq 1 type b\nfile b seq 2 type b\n", "line 2: there is a second base"),
            ("#\nfile a seq 2 type i\nfile b seq 1 type i\n", "line 3: the increments are out"),
            ("file a seq 0 type i\n", "line 1: seq is no positive"),
            ("file a seq 1 type", "line 1: a word has no value"),
            ("file a seq 1", "line 1: it has no type"),
        ];
        for (text, reason) in cases {
            let error = Manifest::parse(text.as_bytes()).unwrap_err();
            assert!(error.starts_with(reason), "{text:?}: {error}");
        }
    }
}
