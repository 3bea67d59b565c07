//! The request parser and the reply decoder: how input is split changes nothing, limits hold, and
//! what was read can be written and read again.

#![no_main]

use bytes::BytesMut;
use libfuzzer_sys::fuzz_target;
use rdma_kv_protocol::resp::{
    Batch, Encoder, ReplyDecoder, ReplyError, ReplyLimits, RequestError, RequestLimits,
    RequestParser, Value, Version, encode_command,
};

fuzz_target!(|data: &[u8]| {
    let &[options, piece, ref input @ ..] = data else { return };
    let (tight, piece) = (options & 1 == 1, usize::from(piece % 32) + 1);

    let mut limits = RequestLimits::default();
    limits.authenticated = options & 2 == 0;
    if tight {
        (limits.bulk_len, limits.args, limits.inline_len) = (12, 4, 40);
    }
    check_requests(input, limits, piece, usize::from(options >> 6) + 1);

    let mut limits = ReplyLimits::default();
    if tight {
        (limits.bulk_len, limits.line_len, limits.elements, limits.depth) = (12, 24, 9, 3);
    }
    check_replies(input, limits, piece);
});

type Command = Vec<Vec<u8>>;

fn check_requests(input: &[u8], limits: RequestLimits, piece: usize, at_most: usize) {
    let whole = parse(input, limits, usize::MAX, usize::MAX);
    assert_eq!(parse(input, limits, piece, at_most), whole);

    let (commands, mut encoded) = (whole.0, Vec::new());
    for command in &commands {
        assert!(!command.is_empty());
        assert!(command.iter().all(|arg| arg.len() <= limits.bulk_len.max(limits.inline_len)));
        encode_command(&mut encoded, command);
    }
    assert_eq!(parse(&encoded, RequestLimits::default(), usize::MAX, usize::MAX), (commands, None));
}

fn parse(
    input: &[u8],
    limits: RequestLimits,
    piece: usize,
    at_most: usize,
) -> (Vec<Command>, Option<RequestError>) {
    let (mut parser, mut batch) = (RequestParser::new(limits), Batch::new());
    let (mut commands, mut waiting) = (Vec::new(), Vec::new());
    for piece in input.chunks(piece) {
        waiting.extend_from_slice(piece);
        loop {
            let outcome = parser.parse(&waiting, &mut batch, at_most);
            assert!(batch.len() <= at_most);
            commands.extend(batch.iter(&waiting).map(|it| it.iter().map(Vec::from).collect()));
            if let Err(error) = outcome {
                return (commands, Some(error));
            }
            waiting.drain(..batch.consumed());
            if batch.len() < at_most {
                break;
            }
        }
    }
    (commands, None)
}

/// Values are compared in their encoded form, since NaN is not equal to itself.
fn check_replies(input: &[u8], limits: ReplyLimits, piece: usize) {
    let (whole, error) = decode(input, limits, usize::MAX);
    let (split, split_error) = decode(input, limits, piece);
    let encoded = encode(&whole, Version::Resp3);
    assert_eq!((&encode(&split, Version::Resp3), split_error), (&encoded, error));

    for version in [Version::Resp2, Version::Resp3] {
        let encoded = encode(&whole, version);
        let (again, error) = decode(&encoded, ReplyLimits::default(), usize::MAX);
        assert_eq!((again.len(), error), (whole.len(), None));
        assert_eq!(encode(&again, version), encoded);
    }
}

fn decode(input: &[u8], limits: ReplyLimits, piece: usize) -> (Vec<Value>, Option<ReplyError>) {
    let (mut decoder, mut waiting) = (ReplyDecoder::new(limits), BytesMut::new());
    let mut values = Vec::new();
    for piece in input.chunks(piece) {
        waiting.extend_from_slice(piece);
        while let Some(outcome) = decoder.decode(&mut waiting).transpose() {
            match outcome {
                Ok(value) => values.push(value),
                Err(error) => return (values, Some(error)),
            }
        }
    }
    (values, None)
}

fn encode(values: &[Value], version: Version) -> Vec<u8> {
    let mut encoder = Encoder::new(Vec::new(), version);
    values.iter().for_each(|value| encoder.value(value));
    encoder.into_inner()
}
