//! Users and their rights.

mod changes;
mod files;
mod grants;
mod renames;
mod requests;
mod table;

use crate::client::Client;
use crate::process::Server;

const NO_KEY: &str = "-NOPERM No permissions to access a key";

/// Makes a user that takes any password, and connects as it.
fn log_in(server: &Server, name: &str, rules: &str) -> Client {
    assert_eq!(server.client().call(&format!("ACL SETUSER {name} on nopass {rules}")), "+OK");
    let mut client = server.client();
    assert_eq!(client.call(&format!("AUTH {name} any")), "+OK");
    client
}

/// The strings of a flat array, none of which has a space.
fn strings(reply: &str) -> Vec<&str> {
    reply.split(' ').skip(2).step_by(2).collect()
}
