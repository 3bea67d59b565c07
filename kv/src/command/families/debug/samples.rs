//! `DEBUG PROTOCOL`. Client libraries' tests expect these very values.

use rdma_kv_protocol::resp::Version;

use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::{Error, Result};

pub(super) fn write(kind: &[u8], reply: &mut Reply) -> Result {
    const PI_ROUGHLY: f64 = 3141.0 / 1000.0;
    let is_resp2 = reply.version() == Version::Resp2;
    match Keyword::new(kind).get() {
        b"string" => reply.text("Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.double(PI_ROUGHLY),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        b"verbatim" => reply.verbatim(*b"txt", b"This is a verbatim\nstring"),
        kind @ (b"array" | b"set") => {
            if kind == b"set" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.integer(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            if !is_resp2 {
                reply.get_mut().extend_from_slice(b"|1\r\n");
                reply.field("key-popularity").array(2);
                reply.field("key:123").integer(90);
            }
            reply.text("Some real reply following the attribute");
        }
        b"push" if is_resp2 => {
            return Err(Error::Fixed("ERR RESP2 is not supported by this command"));
        }
        b"push" => {
            reply.push(2);
            reply.field("server-cpu-usage").integer(42);
            reply.text("Some real reply following the push reply");
        }
        _ => {
            return Err(Error::Fixed(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
