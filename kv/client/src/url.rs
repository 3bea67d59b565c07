//! Reading [`Options`] from a URL. No error repeats the URL, which may hold a password.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::options::Target;
use super::{Error, Options, Result, TlsOptions, Version};

const DEFAULT_PORT: u16 = 6379;

impl FromStr for Options {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        // A path may hold an @ too.
        let authority = &rest[..rest.find('/').unwrap_or(rest.len())];
        let (credentials, rest) = match authority.rfind('@') {
            Some(at) => (Some(&rest[..at]), &rest[at + 1..]),
            None => (None, rest),
        };
        let mut options = match &*scheme.to_ascii_lowercase() {
            "tcp" | "valkey" | "redis" => on_host(rest, Self::tcp)?,
            "rdma" => on_host(rest, Self::rdma)?,
            "unix" | "shm" if rest.is_empty() => return Err(invalid("it has no path")),
            "unix" => Self::unix(OsString::from_vec(decode(rest))),
            "shm" => Self::shm(OsString::from_vec(decode(rest))),
            "valkeys" | "rediss" => on_host(rest, Self::tcp)?.tls(TlsOptions::new()),
            _ => {
                return Err(invalid(
                    "it must start with rdma://, shm://, tcp://, valkeys:// or unix://",
                ));
            }
        };
        if let Some(credentials) = credentials {
            // As for valkey-cli, one word alone is the password.
            let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
            options = options.password(decode(password));
            if !user.is_empty() {
                options = options.user(decode(user));
            }
        }
        query.split('&').filter(|pair| !pair.is_empty()).try_fold(options, |options, pair| {
            match pair.split_once('=') {
                Some(("db", index)) => Ok(options.database(database(index)?)),
                Some(("protocol", "2")) => Ok(options.version(Version::Resp2)),
                Some(("protocol", "3")) => Ok(options.version(Version::Resp3)),
                Some(("cluster", "yes")) => Ok(options.cluster(true)),
                Some(("cluster", "no")) => Ok(options.cluster(false)),
                Some(("traffic-class", _)) if !matches!(options.target, Target::Rdma(..)) => {
                    Err(invalid("a traffic class is only for rdma://"))
                }
                Some(("traffic-class", class)) => class
                    .parse()
                    .map(|class| options.traffic_class(class))
                    .map_err(|_| invalid("its traffic class is no number up to 255")),
                Some(("connections", count)) => {
                    let options = options.connections(count.parse().unwrap_or(0));
                    options.connection_count().map(|_| options)
                }
                Some((name, value)) if name.starts_with("ssl_") || name == "sni" => {
                    let tls = options.tls_options().cloned();
                    let tls = tls.ok_or_else(|| invalid("sni and ssl_* are only for valkeys://"))?;
                    Ok(options.tls(with_parameter(tls, name, value)?))
                }
                _ => Err(invalid(
                    "its query may hold only db=N, protocol=2 or 3, connections=N, cluster=yes or no, and traffic-class=N",
                )),
            }
        })
    }
}

/// The names are redis-py's, but for `sni`.
fn with_parameter(tls: TlsOptions, name: &str, value: &str) -> Result<TlsOptions> {
    let path = || OsString::from_vec(decode(value));
    Ok(match (name, &*value.to_ascii_lowercase()) {
        ("ssl_ca_certs", _) => tls.ca_file(path()),
        ("ssl_ca_path", _) => tls.ca_dir(path()),
        ("ssl_certfile", _) => tls.certificate(path()),
        ("ssl_keyfile", _) => tls.key(path()),
        ("ssl_password", _) => tls.key_password(decode(value)),
        ("sni", _) => tls.server_name(String::from_utf8_lossy(&decode(value))),
        ("ssl_check_hostname", "true" | "yes" | "1") => tls.check_name(true),
        ("ssl_check_hostname", "false" | "no" | "0") => tls.check_name(false),
        ("ssl_check_hostname", _) => return Err(invalid("ssl_check_hostname is true or false")),
        // To a client, OpenSSL's "optional" is the same.
        ("ssl_cert_reqs", "required" | "optional") => tls.insecure(false),
        ("ssl_cert_reqs", "none") => tls.insecure(true),
        ("ssl_cert_reqs", _) => return Err(invalid("ssl_cert_reqs is required or none")),
        _ => {
            return Err(invalid(
                "for TLS it takes only ssl_ca_certs, ssl_ca_path, ssl_certfile, ssl_keyfile, \
                 ssl_password, ssl_check_hostname, ssl_cert_reqs and sni",
            ));
        }
    })
}

fn on_host(text: &str, transport: fn(String, u16) -> Options) -> Result<Options> {
    let (address, index) = text.split_once('/').unwrap_or((text, ""));
    let (host, port) = match address.strip_prefix('[') {
        Some(rest) => rest.split_once(']').ok_or_else(|| invalid("its [ is not closed"))?,
        None => address.split_at(address.find(':').unwrap_or(address.len())),
    };
    let port = match port.strip_prefix(':') {
        Some(digits) => digits.parse().ok(),
        None => port.is_empty().then_some(DEFAULT_PORT),
    };
    let port = port
        .ok_or_else(|| invalid("its port is no number up to 65535 (an IPv6 address needs [])"))?;
    if host.is_empty() {
        return Err(invalid("it has no host"));
    }
    let index = if index.is_empty() { 0 } else { database(index)? };
    Ok(transport(host.into(), port).database(index))
}

fn database(text: &str) -> Result<u32> {
    text.parse().map_err(|_| invalid("its database is no number"))
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

fn invalid(reason: &str) -> Error {
    Error::Invalid(format!("invalid URL: {reason}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_read() {
        for (url, expected) in [
            ("rdma://192.0.2.1", Options::rdma("192.0.2.1", 6379)),
            ("RDMA://[2001:db8::1]:7000/3", Options::rdma("2001:db8::1", 7000).database(3)),
            ("rdma://cache?traffic-class=106", Options::rdma("cache", 6379).traffic_class(106)),
            ("tcp://cache?connections=4", Options::tcp("cache", 6379).connections(4)),
            ("tcp://cache?cluster=no", Options::tcp("cache", 6379).cluster(false)),
            ("redis://cache/", Options::tcp("cache", 6379)),
            ("valkey://secret@cache:1", Options::tcp("cache", 1).password("secret")),
            (
                "tcp://ann:p%2Fq@r:s@cache",
                Options::tcp("cache", 6379).user("ann").password("p/q@r:s"),
            ),
            ("unix:///run/a@b%20c?db=2", Options::unix("/run/a@b c").database(2)),
            (
                "shm://:pw@/run/kv?protocol=3",
                Options::shm("/run/kv").password("pw").version(Version::Resp3),
            ),
            ("rediss://cache/1", Options::tcp("cache", 6379).database(1).tls(TlsOptions::new())),
            (
                "valkeys://cache?ssl_ca_certs=/a%20b&ssl_check_hostname=False&sni=kv",
                Options::tcp("cache", 6379)
                    .tls(TlsOptions::new().ca_file("/a b").check_name(false).server_name("kv")),
            ),
            ("shm://kv.shm", Options::shm("kv.shm")),
        ] {
            assert_eq!(url.parse::<Options>().unwrap(), expected, "{url}");
        }
    }

    #[test]
    fn a_mistake_is_named_and_no_password_is_shown() {
        for (url, cause) in [
            ("localhost:6379", "must start with"),
            ("redis://:secret@cache?ssl_ca_certs=a", "only for valkeys://"),
            ("rediss://cache?ssl_pasword=secret", "ssl_password"),
            ("rediss://cache?ssl_cert_reqs=secret", "required or none"),
            ("tcp://:secret@", "no host"),
            ("tcp://:secret@cache:65536", "port"),
            ("tcp://2001:db8::1", "IPv6"),
            ("tcp://[::1", "not closed"),
            ("tcp://cache/secret", "database"),
            ("shm://", "no path"),
            ("tcp://cache?traffic-class=4", "only for rdma://"),
            ("rdma://cache?traffic-class=256", "up to 255"),
            ("tcp://cache?connections=65", "1 to 64"),
            ("tcp://cache?password=secret", "query"),
        ] {
            let error = url.parse::<Options>().unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{url}: {error}");
        }
        let options: Options = "tcp://:secret@[::1]".parse().unwrap();
        let tls: Options = "rediss://cache?ssl_password=secret".parse().unwrap();
        assert_eq!(tls.to_string(), "valkeys://cache:6379");
        assert!(!format!("{tls:?}").contains("password"));
        assert_eq!(options.to_string(), "tcp://[::1]:6379");
        assert!(!format!("{options:?}").contains("secret"));
    }
}
