use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use rdma_kv_protocol::resp::{
    Batch, RequestError, RequestLimits, RequestParser, encode_command, parse_integer,
};

use crate::{pieces, seeded};

type Command = Vec<Vec<u8>>;

/// Parses as a server would, with `wire` arriving in pieces of the given sizes.
fn serve(
    limits: RequestLimits,
    wire: &[u8],
    sizes: &[usize],
    at_most: usize,
) -> (Vec<Command>, Result<(), RequestError>) {
    let (mut parser, mut batch) = (RequestParser::new(limits), Batch::new());
    let (mut input, mut commands) = (Vec::new(), Vec::new());
    for piece in pieces(wire, sizes) {
        input.extend_from_slice(piece);
        loop {
            let outcome = parser.parse(&input, &mut batch, at_most);
            assert!(batch.len() <= at_most);
            commands.extend(batch.iter(&input).map(|args| args.iter().map(Vec::from).collect()));
            if outcome.is_err() {
                return (commands, outcome);
            }
            input.drain(..batch.consumed());
            if batch.len() < at_most {
                break;
            }
        }
    }
    (commands, Ok(()))
}

/// Parses `wire` whole and byte by byte, which must agree.
fn parse_with(limits: RequestLimits, wire: &[u8]) -> Result<Vec<Command>, RequestError> {
    let (commands, outcome) = serve(limits, wire, &[usize::MAX], usize::MAX);
    assert_eq!(serve(limits, wire, &[1], usize::MAX), (commands.clone(), outcome));
    outcome.map(|()| commands)
}

fn parse(wire: impl AsRef<[u8]>) -> Result<Vec<Command>, RequestError> {
    parse_with(RequestLimits::default(), wire.as_ref())
}

fn command(words: &[&str]) -> Command {
    words.iter().map(|&word| word.into()).collect()
}

fn small_limits() -> RequestLimits {
    let mut limits = RequestLimits::default();
    (limits.bulk_len, limits.args, limits.inline_len) = (3, 2, 8);
    limits
}

#[test]
fn inline_requests_follow_valkeys_quoting() {
    for (line, words) in [
        ("  SET \t k  v \r", &["SET", "k", "v"][..]),
        (r#"a"b c"d '' "" e"#, &["ab cd", "", "", "e"]),
        (r#""\x41\x4g\n\r\t\a\b\"\\\'""#, &["Ax4g\n\r\t\x07\x08\"\\'"]),
        (r#"'it\'s \n "so"' \n"#, &[r#"it's \n "so""#, r"\n"]),
        ("\x0b\x0ca\x0bb", &["a\x0bb"]),
    ] {
        assert_eq!(parse(format!("{line}\n")), Ok(vec![command(words)]), "{line}");
    }
}

#[test]
fn empty_requests_yield_nothing() {
    assert_eq!(parse("\r\n \n*0\r\n*-10\r\nPING\r\n"), Ok(vec![command(&["PING"])]));
}

#[test]
fn faults_have_valkeys_texts() {
    let long = "1".repeat(64 * 1024 + 1);
    for (wire, text) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*\r\n", "invalid multibulk length"),
        ("*01\r\n$1\r\n", "invalid multibulk length"),
        ("*2147483648\r\n", "invalid multibulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$+1\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n$99999999999999999999\r\n", "invalid bulk length"),
        ("*1\r\nGET\r\n", "expected '$', got 'G'"),
        ("*1\rx", "invalid CRLF in request"),
        ("*1\r\n$1\r\nabc", "invalid CRLF in request"),
        ("GET \"k\r\n", "unbalanced quotes in request"),
        ("GET 'k\\'\r\n", "unbalanced quotes in request"),
        (&long, "too big inline request"),
        (&format!("\0\n{long}\n"), "too big inline request"),
        (&format!("*{long}"), "too big mbulk count string"),
        (&format!("*1\r\n${long}"), "too big bulk count string"),
    ] {
        assert_eq!(parse(wire).unwrap_err().to_string(), format!("Protocol error: {text}"));
    }
}

#[test]
fn requests_before_a_fault_are_kept() {
    let served = serve(RequestLimits::default(), b"PING\r\n*x\r\n", &[usize::MAX], usize::MAX);
    assert_eq!(served, (vec![command(&["PING"])], Err(RequestError::InvalidCount)));
}

#[test]
fn each_limit_admits_its_value_and_no_more() {
    let count = |wire: &str| parse_with(small_limits(), wire.as_bytes()).map(|found| found.len());
    assert_eq!(count("*2\r\n$3\r\nGET\r\n$1\r\nk\r\n12345678\n"), Ok(2));
    assert_eq!(count("*3\r\n"), Err(RequestError::InvalidCount));
    assert_eq!(count("*1\r\n$4\r\n"), Err(RequestError::InvalidLength));
    assert_eq!(count("123456789\n"), Err(RequestError::InlineTooLong));
}

#[test]
fn limits_can_be_raised_inside_a_pipeline() {
    let mut limits = RequestLimits::default();
    limits.authenticated = false;
    assert_eq!(parse_with(limits, b"*10\r\n$16384\r\n"), Ok(vec![]));
    assert_eq!(parse_with(limits, b"*11\r\n"), Err(RequestError::UnauthenticatedCount));
    assert_eq!(parse_with(limits, b"*1\r\n$16385\r\n"), Err(RequestError::UnauthenticatedLength));

    let mut input = b"AUTH secret\r\n".to_vec();
    encode_command(&mut input, ["x"; 11]);
    let (mut parser, mut batch) = (RequestParser::new(limits), Batch::new());
    parser.parse(&input, &mut batch, 1).unwrap();
    let rest = &input[batch.consumed()..];
    parser.limits_mut().authenticated = true;
    parser.parse(rest, &mut batch, 1).unwrap();
    assert_eq!(batch.get(0, rest).unwrap().len(), 11);
}

#[test]
fn outstanding_counts_the_rest_of_the_current_bulk() {
    let wire = b"PING\r\n*1\r\n$5\r\nhello\r\n";
    let (mut parser, mut batch) = (RequestParser::default(), Batch::new());
    let mut start = 0;
    for (arrived, outstanding) in [(16, 5), (20, 1), (wire.len(), 0)] {
        parser.parse(&wire[start..arrived], &mut batch, usize::MAX).unwrap();
        start += batch.consumed();
        assert_eq!(parser.outstanding(), outstanding);
    }
    assert_eq!(start, wire.len());
}

#[test]
fn a_batch_can_be_abandoned_after_any_request() {
    let input = b"A\n*2\r\n$1\r\nB\r\n$1\r\nb\r\n*9\r\n$99\r\n";
    let (mut parser, mut batch) = (RequestParser::default(), Batch::new());
    parser.parse(input, &mut batch, usize::MAX).unwrap();
    let rest = &input[batch.get(0, input).unwrap().end()..];
    parser.reset();
    parser.parse(rest, &mut batch, usize::MAX).unwrap();

    let request = batch.get(0, rest).unwrap();
    assert_eq!(format!("{request:?}"), r#"["B", "b"]"#);
    assert!(std::ptr::eq(&request.skip(1)[0], &input[17..18]), "arguments are not copied");
    assert!(request.skip(3).is_empty());
}

/// Bytes that have been passed over are spoilt, which a parser that started again would notice.
#[test]
fn an_incomplete_request_is_not_read_again_as_it_grows() {
    for (start, more, spoiler) in
        [("*999\r\n", "$1\r\nx\r\n", b'\r'), ("*1", "1", b'\r'), ("GET ", "k", b'\n')]
    {
        let (mut parser, mut batch) = (RequestParser::default(), Batch::new());
        let mut input = Vec::from(start);
        for _ in 0..100 {
            assert_eq!(parser.parse(&input, &mut batch, 1), Ok(()));
            assert_eq!(batch.consumed(), 0);
            input[1..].fill(spoiler);
            input.extend_from_slice(more.as_bytes());
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn commands_survive_any_split(
        commands in vec(vec(argument(), 1..12), 1..6),
        inline in vec(any::<bool>(), 6),
        sizes in vec(1..200_usize, 1..8),
        at_most in 1..8_usize,
    ) {
        let mut wire = Vec::new();
        for (command, inline) in commands.iter().zip(inline) {
            if inline {
                command.iter().for_each(|arg| wire.extend(format!("\"{}\" ", arg.escape_ascii()).bytes()));
                wire.push(b'\n');
            } else {
                encode_command(&mut wire, command);
            }
        }
        let mut limits = RequestLimits::default();
        limits.inline_len = usize::MAX;
        prop_assert_eq!(serve(limits, &wire, &sizes, at_most), (commands, Ok(())));
    }

    #[test]
    fn noise_reads_the_same_however_it_is_split(
        tokens in vec(select(&[
            "*", "$", "*1\r\n", "*2\r\n", "$1\r\na\r\n", "\r\n", "\r", "\n", "0", "1", "-", "\"", "'",
            "\\", " ", "x", "\0",
        ][..]), 0..24),
        sizes in vec(1..6_usize, 1..4),
    ) {
        let wire = tokens.concat().into_bytes();
        for limits in [RequestLimits::default(), small_limits()] {
            prop_assert_eq!(serve(limits, &wire, &sizes, 2), serve(limits, &wire, &[usize::MAX], 99));
        }
    }

    #[test]
    fn only_canonical_integers_parse(
        text in prop_oneof![
            vec(select(&b"-+ 019"[..]), 0..5).prop_map(|text| String::from_utf8(text).unwrap()),
            (select(&[i64::MIN, i64::MAX][..]), -2..=2_i128)
                .prop_map(|(edge, step)| (i128::from(edge) + step).to_string()),
        ],
    ) {
        let expected = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
        prop_assert_eq!(parse_integer(text.as_bytes()), expected);
    }
}

/// Any bytes, with lengths of one to five digits.
fn argument() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        20 => vec(any::<u8>(), 0..12),
        1 => (any::<u8>(), select(&[99, 100, 999, 1000, 9999, 10_000][..]))
            .prop_map(|(byte, len)| vec![byte; len]),
    ]
}
