//! Reading the fields of a certificate. Nothing here verifies one.

use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::der::{Any, Decode, Tag, Tagged};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use crate::Certificate;

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");

pub(super) fn describe(der: &[u8]) -> Option<Certificate> {
    let fields = x509_cert::Certificate::from_der(der).ok()?.tbs_certificate;
    let mut subject = fields.subject.0.iter().flat_map(|part| part.0.iter());
    let names = fields.get::<SubjectAltName>().ok().flatten();
    let uris = names.into_iter().flat_map(|(_, names)| names.0).filter_map(|name| match name {
        GeneralName::UniformResourceIdentifier(uri) => Some(uri.to_string()),
        _ => None,
    });
    // A leading zero only says that the number is positive.
    let ([0, serial @ ..] | serial) = fields.serial_number.as_bytes();
    let serial = if serial.is_empty() { &[0] } else { serial };
    Some(Certificate {
        serial: serial.iter().map(|byte| format!("{byte:02X}")).collect(),
        starts: fields.validity.not_before.to_system_time(),
        expires: fields.validity.not_after.to_system_time(),
        common_name: subject.find(|it| it.oid == COMMON_NAME).and_then(|it| text(&it.value)),
        uris: uris.collect(),
    })
}

/// Only in the encodings that agree with UTF-8, so that no name is mistaken for another.
fn text(value: &Any) -> Option<String> {
    let is_utf8 = match value.tag() {
        Tag::Utf8String => true,
        Tag::PrintableString | Tag::Ia5String | Tag::TeletexString => value.value().is_ascii(),
        _ => false,
    };
    String::from_utf8(value.value().into()).ok().filter(|_| is_utf8)
}
