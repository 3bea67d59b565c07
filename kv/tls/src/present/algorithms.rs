//! From OpenSSL's notations to the versions and ciphers that rustls has.
//!
//! A list of ciphers may name some that rustls lacks, since to offer fewer is safe. All that it
//! excludes stays excluded.

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite as suite};
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::errors::invalid;
use crate::Algorithms;

/// A cipher, with OpenSSL's name for it and then those of the groups that it is in.
type Named = (SupportedCipherSuite, &'static str);

/// In OpenSSL's order.
static CIPHERS: [Named; 6] = [
    (
        suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384 aECDSA ECDSA AES AESGCM AES256 FIPS",
    ),
    (
        suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AESGCM AES256 FIPS",
    ),
    (
        suite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305 aECDSA ECDSA CHACHA20",
    ),
    (
        suite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20",
    ),
    (
        suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256 aECDSA ECDSA AES AESGCM AES128 FIPS",
    ),
    (
        suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AESGCM AES128 FIPS",
    ),
];

/// The groups that all of those are in.
const EVERY_CIPHER: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

static SUITES: [Named; 3] = [
    (suite::TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (suite::TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
    (suite::TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
];

pub(super) struct Choice {
    pub(super) provider: Arc<CryptoProvider>,
    pub(super) versions: Vec<&'static SupportedProtocolVersion>,
}

pub(super) fn choose(algorithms: &Algorithms) -> io::Result<Choice> {
    let (versions, mut cipher_suites) = (versions(&algorithms.protocols)?, Vec::new());
    if versions.contains(&&TLS13) {
        cipher_suites.extend(some(suites(&algorithms.suites), "tls-ciphersuites", &SUITES)?);
    }
    if versions.contains(&&TLS12) {
        cipher_suites.extend(some(ciphers(&algorithms.ciphers)?, "tls-ciphers", &CIPHERS)?);
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, as the manual says")]
    let provider = CryptoProvider { cipher_suites, ..ring::default_provider() };
    Ok(Choice { provider: Arc::new(provider), versions })
}

fn some(chosen: Vec<Named>, setting: &str, all: &[Named]) -> io::Result<Vec<SupportedCipherSuite>> {
    if chosen.is_empty() {
        let names = Vec::from_iter(all.iter().map(name)).join(", ");
        return Err(invalid(format!("{setting} allows none of those that rustls has: {names}")));
    }
    Ok(chosen.into_iter().map(|(suite, _)| suite).collect())
}

fn name(&(_, names): &Named) -> &'static str {
    names.split_once(' ').map_or(names, |(name, _)| name)
}

fn versions(text: &str) -> io::Result<Vec<&'static SupportedProtocolVersion>> {
    let version = |word: &str| match &*word.to_ascii_lowercase() {
        "tlsv1.2" => Ok(&TLS12),
        "tlsv1.3" => Ok(&TLS13),
        "tlsv1" | "tlsv1.1" => Err(invalid(format!(
            "tls-protocols has {word}, and rustls has only TLSv1.2 and TLSv1.3"
        ))),
        _ => Err(invalid("tls-protocols may hold only TLSv1.2 and TLSv1.3")),
    };
    let text = if text.trim_ascii().is_empty() { "TLSv1.2 TLSv1.3" } else { text };
    text.split_ascii_whitespace().map(version).collect()
}

fn suites(text: &str) -> Vec<Named> {
    if text.is_empty() {
        return SUITES.into();
    }
    let mut chosen = Vec::new();
    for word in text.split(':') {
        let named = SUITES.iter().find(|it| name(it).eq_ignore_ascii_case(word.trim_ascii()));
        chosen.extend(named.filter(|it| !chosen.contains(*it)).copied());
    }
    chosen
}

fn ciphers(text: &str) -> io::Result<Vec<Named>> {
    if text.is_empty() {
        return Ok(CIPHERS.into());
    }
    let (mut chosen, mut banned) = (Vec::<Named>::new(), Vec::new());
    // A command needs no separator before it.
    for rule in text.replace('@', ":@").split([':', ',', ';', ' ']) {
        let groups = rule.strip_prefix(['!', '-', '+']).unwrap_or(rule);
        let matches = |cipher: &Named| groups.split('+').all(|group| is_in(cipher, group));
        match rule.as_bytes() {
            b"@STRENGTH" => chosen.sort_by_key(|cipher| is_in(cipher, "AES128")),
            // rustls has nothing that is below level 2.
            b"@SECLEVEL=0" | b"@SECLEVEL=1" | b"@SECLEVEL=2" => {}
            [b'@', ..] | [b'S', b'U', b'I', b'T', b'E', b'B', ..] => {
                return Err(invalid(format!(
                    "tls-ciphers has {rule:?}, which rustls cannot enforce"
                )));
            }
            [b'!', ..] => banned.extend(CIPHERS.into_iter().filter(matches)),
            [b'-', ..] => chosen.retain(|cipher| !matches(cipher)),
            [b'+', ..] => chosen.sort_by_key(matches),
            _ => {
                let new = CIPHERS.into_iter().filter(|it| matches(it) && !chosen.contains(it));
                chosen.extend(Vec::from_iter(new));
            }
        }
    }
    chosen.retain(|cipher| !banned.contains(cipher));
    Ok(chosen)
}

fn is_in(&(cipher, names): &Named, group: &str) -> bool {
    let mut groups = names.split(' ').chain(EVERY_CIPHER.split(' ')).chain(cipher.suite().as_str());
    groups.any(|it| it == group)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    fn error(protocols: &str, ciphers: &str, suites: &str) -> String {
        let [protocols, ciphers, suites] = [protocols, ciphers, suites].map(String::from);
        choose(&Algorithms { protocols, ciphers, suites }).err().unwrap().to_string()
    }

    #[test]
    fn what_rustls_lacks_is_refused_with_the_reason() {
        assert!(error("TLSv1.1 TLSv1.2", "", "").contains("has TLSv1.1, and rustls has only"));
        assert!(error("SSLv3", "", "").contains("may hold only"));
        assert!(error("", "AES256-SHA", "").contains("tls-ciphers allows none"));
        assert!(error("", "HIGH:!ECDHE", "").contains("ECDHE-RSA-AES128-GCM-SHA256"));
        assert!(error("", "DEFAULT@SECLEVEL=3", "").contains("cannot enforce"));
        assert!(error("", "", "TLS_AES_128_CCM_SHA256").contains("tls-ciphersuites allows none"));
    }

    #[test]
    #[ignore = "needs openssl"]
    fn host_a_list_of_ciphers_means_what_it_does_to_openssl() {
        let groups = CIPHERS.iter().flat_map(|(_, names)| names.split(' '));
        let others = "SHA1 SHA256 SHA384 RSA kRSA DH MEDIUM AESCCM TLSv1 COMPLEMENTOFDEFAULT";
        let groups = groups.chain(EVERY_CIPHER.split(' ').skip(2)).chain(others.split(' '));
        let mut lists = Vec::from_iter(groups.map(|group| format!("ALL:!{group}")));
        lists.extend(
            [
                "DEFAULT:!MEDIUM",
                "AES128:AES256:-aRSA:CHACHA20:@STRENGTH",
                "EECDH+AESGCM+aRSA,ECDSA +AES256 !CHACHA20:CHACHA20",
                "ECDHE-RSA-AES128-GCM-SHA256:DHE-RSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384",
            ]
            .map(String::from),
        );
        for list in lists {
            let output = Command::new("openssl").args(["ciphers", &list]).output().unwrap();
            let theirs = String::from_utf8(output.stdout).unwrap();
            let theirs =
                theirs.trim().split(':').filter(|it| CIPHERS.iter().any(|c| name(c) == *it));
            let ours = Vec::from_iter(ciphers(&list).unwrap().iter().map(name));
            assert_eq!(ours, Vec::from_iter(theirs), "{list}");
        }
    }
}
