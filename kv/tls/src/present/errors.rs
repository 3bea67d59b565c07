//! Saying what has gone wrong in an operator's words.

use std::io::{self, ErrorKind};

use rustls::{AlertDescription as Alert, CertificateError, Error, InvalidMessage};

/// For a setting or a file that cannot be used.
pub(super) fn invalid(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, reason.into())
}

/// For a connection that cannot go on.
pub(super) fn broken(error: Error) -> io::Error {
    let reason = match &error {
        Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
            "what the other end sends is not TLS".into()
        }
        Error::NoCertificatesPresented => "the other end has presented no certificate".into(),
        Error::InvalidCertificate(flaw) => format!("the other end's certificate {}", fault(flaw)),
        Error::PeerIncompatible(what) => {
            format!("the two ends have no TLS version or cipher in common ({what:?})")
        }
        Error::AlertReceived(Alert::CertificateRequired) => {
            "the server requires a client certificate".into()
        }
        Error::AlertReceived(
            alert @ (Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnknownCA
            | Alert::UnsupportedCertificate),
        ) => format!("the other end has refused our certificate ({alert:?})"),
        Error::AlertReceived(alert) => format!("the other end has sent the TLS alert {alert:?}"),
        _ => format!("TLS: {error}"),
    };
    // It may quote names from the other end's certificate.
    io::Error::new(ErrorKind::InvalidData, reason.replace(char::is_control, "?"))
}

/// Completes "the certificate ...".
pub(super) fn fault(error: &CertificateError) -> String {
    // rustls passes these on from webpki as they are.
    let is =
        |name| matches!(error, CertificateError::Other(it) if format!("{it:?}").contains(name));
    match error {
        CertificateError::UnknownIssuer => "is not from a trusted authority".into(),
        CertificateError::Expired | CertificateError::ExpiredContext { .. } => "has expired".into(),
        CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. } => {
            "is not valid yet".into()
        }
        _ if is("UnsupportedCertVersion") => {
            "is of X.509 version 1, and rustls needs version 3 (issue it with an extension, such as subjectAltName)".into()
        }
        _ if is("CaUsedAsEndEntity") => {
            "is an authority's own, and is not itself among the trusted ones".into()
        }
        _ => format!("is not valid: {error}"),
    }
}
