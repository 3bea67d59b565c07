//! What each family refuses. The `cards` lane shows that the library passes it on.

use rdma_kv_cards::Profile;
use rdma_kv_cards::Request::{Bind, Inline, Read};

#[test]
fn each_family_refuses_what_its_driver_does() {
    let requests = [
        Bind(1),
        Bind(2 << 30),
        Bind((2 << 30) + 1),
        Read(false),
        Read(true),
        Inline(96),
        Inline(97),
        Inline(102),
    ];
    for (name, expected) in [
        ("nvidia", "..x....."),
        ("broadcom", "xxx...xx"),
        ("intel-roce", "xxx....x"),
        ("iwarp", "xxxx..xx"),
    ] {
        let profile = Profile::named(name).unwrap();
        let marks = requests.map(|it| if profile.refusal(it).is_some() { 'x' } else { '.' });
        assert_eq!(String::from_iter(marks), expected, "{name}");
    }
    assert!(Profile::named("unheard-of").is_none());
}
