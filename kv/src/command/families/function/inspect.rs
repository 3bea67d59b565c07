//! Looking at the libraries, and at the function that is running.

use rdma_kv_lua::Instance;
use rdma_kv_rdb::functions;
use rdma_kv_store::{Db, Library};

use crate::buffer::Reply;
use crate::command::admission::{busy, is_busy};
use crate::command::args::Keyword;
use crate::command::{Args, Error, Result, Session};
use crate::glob;
use crate::shared::{Routine, instance_of};

const ENGINE: &str = "LUA";

pub(super) fn list(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (mut with_code, mut pattern, mut words) = (false, None, args.rest(2));
    while let Some(word) = words.next() {
        match Keyword::new(word).get() {
            b"withcode" if !with_code => with_code = true,
            b"libraryname" if pattern.is_none() => {
                let missing = Error::Fixed("ERR library name argument was not given");
                pattern = Some(words.next().ok_or(missing)?.to_ascii_lowercase());
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", word, "")),
        }
    }
    let is_wanted = |library: &&Library| {
        let name = library.name.as_bytes();
        pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, &name.to_ascii_lowercase()))
    };
    let libraries = db.libraries();
    let wanted = Vec::from_iter(libraries.iter().filter(is_wanted));
    reply.array(wanted.len());
    for library in wanted {
        describe(library, with_code, reply);
        reply.check_size()?;
    }
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply) {
    let functions = instance_of(library).map_or(&[][..], Instance::functions);
    reply.map(3 + usize::from(with_code));
    reply.field("library_name").text(&library.name);
    reply.field("engine").text(ENGINE);
    reply.field("functions").array(functions.len());
    for function in functions {
        reply.map(3);
        reply.field("name").text(&function.name);
        reply.field("description").optional(function.description.as_deref());
        reply.field("flags").set(function.flags.names().count());
        function.flags.names().for_each(|name| reply.simple(name));
    }
    if with_code {
        reply.field("library_code").bulk(&library.code);
    }
}

pub(super) fn dump(db: &mut Db<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    let libraries = db.libraries();
    reply.check_room_for(libraries.iter().map(|library| library.code.len()).sum())?;
    reply.bulk(&functions::encode(libraries.iter().map(|library| &*library.code)));
    Ok(())
}

pub(super) fn stats(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let running = &session.server.scripts.running;
    if running.routine() == Some(Routine::Script) && is_busy(session) {
        return Err(busy(session));
    }
    reply.map(2);
    reply.field("running_script");
    match running.invocation() {
        Some(invocation) => {
            reply.map(3);
            reply.field("name").text(&invocation.name);
            reply.field("command").get_mut().extend_from_slice(&invocation.request);
            reply.field("duration_ms").integer(invocation.started.elapsed().as_millis() as i64);
        }
        None => reply.null(),
    }
    let libraries = session.store().libraries();
    reply.field("engines").map(1);
    reply.field(ENGINE).map(2);
    reply.field("libraries_count").count(libraries.len());
    reply.field("functions_count").count(libraries.function_count());
    Ok(())
}
