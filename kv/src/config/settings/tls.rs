//! TLS. Every change goes through the supervisor, which loads the certificates anew.

use rdma_kv_tls::ClientAuth;

use super::{Access, Setting, Takes, number, switch};
use crate::config::Config;
use crate::config::tls::UserField;
use crate::config::values::{self, Password, Reason};

const INT_MAX: i64 = i32::MAX as i64;

const CLIENT_AUTH: &[(&str, ClientAuth)] =
    &[("no", ClientAuth::None), ("yes", ClientAuth::Required), ("optional", ClientAuth::Optional)];

const USER_FIELDS: &[(&str, Option<UserField>)] =
    &[("CN", Some(UserField::CommonName)), ("URI", Some(UserField::Uri)), ("off", None)];

/// The row of a setting that is one field of [`Tls`](crate::config::tls::Tls), of the given kind.
macro_rules! row {
    ($name:literal, $($field:ident).+, path, $help:literal) => {
        row($name, "<path>", $help,
            |config| config.tls.$($field).+.iter().map(|path| path.display().to_string()).collect(),
            |config, text| {
                config.tls.$($field).+ = (!text.is_empty()).then(|| text.into());
                Ok(())
            })
    };
    ($name:literal, $($field:ident).+, password, $help:literal) => {
        row($name, "<password>", $help,
            |config| config.tls.$($field).+.iter().map(Password::reveal).collect(),
            |config, text| Password::parse(text).map(|it| config.tls.$($field).+ = it))
    };
    ($name:literal, $($field:ident).+, list, $help:literal) => {
        row($name, "<list>", $help,
            |config| config.tls.$($field).+.clone(),
            |config, text| {
                config.tls.$($field).+ = text.into();
                Ok(())
            })
    };
}

#[rustfmt::skip]
pub(super) static SETTINGS: &[Setting] = &[
    row("tls-port", "<port>", "The TLS port, on the addresses of bind, or 0 for none. Default: 0.",
        |config| config.tls.port.to_string(),
        |config, text| values::integer(text, 0..=65535).map(|port| config.tls.port = port)),
    row!("tls-cert-file", own.certificate, path,
        "The server's certificate, and any that lead from it to a CA, in PEM."),
    row!("tls-key-file", own.key, path, "That certificate's private key, in PEM."),
    row!("tls-key-file-pass", own.password, password, "The password of that key, if it has one."),
    row!("tls-client-cert-file", outgoing.certificate, path,
        "The certificate to present to other servers. Default: that of tls-cert-file."),
    row!("tls-client-key-file", outgoing.key, path, "That certificate's private key, in PEM."),
    row!("tls-client-key-file-pass", outgoing.password, password,
        "The password of that key, if it has one."),
    row!("tls-ca-cert-file", authorities.file, path,
        "The CAs that vouch for clients and for other servers, in PEM."),
    row!("tls-ca-cert-dir", authorities.directory, path,
        "A directory of such CAs, as `openssl rehash` leaves it."),
    row("tls-auth-clients", "yes|no|optional", "Whether a client needs a certificate. Default: yes.",
        |config| values::name_of(CLIENT_AUTH, config.tls.client_auth),
        |config, text| values::named(CLIENT_AUTH, text).map(|it| config.tls.client_auth = it)),
    row("tls-auth-clients-user", "CN|URI|off",
        "The field of a client's certificate that names its user. Default: off.",
        |config| values::name_of(USER_FIELDS, config.tls.user_field),
        |config, text| values::named(USER_FIELDS, text).map(|it| config.tls.user_field = it)),
    reloading(switch!("tls-replication", tls.replication,
        "Whether a replica, and MIGRATE, connect with TLS. Default: no.")),
    reloading(switch!("tls-cluster", tls.cluster,
        "Whether a cluster's bus, and its MIGRATE, use TLS. Default: no.")),
    row!("tls-protocols", algorithms.protocols, list,
        "The versions to allow. Default: \"TLSv1.2 TLSv1.3\"."),
    row!("tls-ciphers", algorithms.ciphers, list,
        "The ciphers of TLS 1.2, in OpenSSL's notation. Default: all that rustls has."),
    row!("tls-ciphersuites", algorithms.suites, list,
        "The cipher suites of TLS 1.3, with colons between. Default: all that rustls has."),
    reloading(switch!("tls-prefer-server-ciphers", tls.prefers_own_ciphers,
        "Whether the server's order of ciphers counts, and not the client's. Default: no.")),
    row!("tls-dh-params-file", dh_params, path,
        "Is refused while TLS is on, since rustls has no finite-field Diffie-Hellman."),
    reloading(switch!("tls-session-caching", tls.caches_sessions,
        "Whether clients may resume sessions. Default: yes.")),
    reloading(number!("tls-session-cache-size", tls.session_count, integer(0..=INT_MAX),
        "The most sessions that are kept, or 0 for as many as fit in 64 MiB. Default: 20480.")),
    reloading(number!("tls-session-cache-timeout", tls.session_seconds, integer(0..=INT_MAX),
        "The seconds for which a session is kept. Default: 300.")),
    reloading(number!("tls-auto-reload-interval", tls.reload_seconds, integer(0..=INT_MAX),
        "The seconds between two looks for new certificates, or 0 for none. Default: 0.")),
];

const fn row(
    name: &'static str,
    takes: &'static str,
    help: &'static str,
    get: fn(&Config) -> String,
    set: fn(&mut Config, &str) -> Result<(), Reason>,
) -> Setting {
    Setting { name, alias: None, takes: Takes::One(takes), help, access: Access::Rebind, get, set }
}

const fn reloading(setting: Setting) -> Setting {
    Setting { access: Access::Rebind, ..setting }
}
