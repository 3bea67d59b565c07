//! Rules, and the lines that they are written as.

use proptest::prelude::*;
use proptest::test_runner::{self, RngSeed};

use super::*;

const DIALECT: Dialect<'static> = Dialect { grants_channels: false, vocabulary: None };

fn user(rules: &[&str]) -> Result<User, BadRule> {
    User::new(b"u", DIALECT)?.amended(rules.iter().map(|it| it.as_bytes()), DIALECT)
}

fn fault(rules: &[&str]) -> Option<Fault> {
    user(rules).err().map(|it| it.fault)
}

#[test]
fn a_rule_cannot_break_out_of_its_line_or_its_selector() {
    for rule in ["~a\nuser evil on nopass", "&a b", "+select|0\r+@all", "~a\x0bb", "~a\0"] {
        assert_eq!(fault(&[rule]), Some(Fault::Syntax), "{rule:?}");
    }
    assert_eq!(fault(&["(~a) +@all (~b)"]), Some(Fault::EndsSelector));
    for name in ["", "a b", "a\nb", "a\u{1b}", "a\u{2028}", &"x".repeat(1025)] {
        assert!(User::new(name.as_bytes(), DIALECT).is_err(), "{name:?}");
    }
}

#[test]
fn a_user_is_bounded_and_so_are_all_together() {
    let many = Vec::from_iter((0..=MAX_ITEMS).map(|n| format!("~{n}")));
    let many = Vec::from_iter(many.iter().map(String::as_str));
    assert_eq!((fault(&many[1..]), fault(&many)), (None, Some(Fault::TooManyItems)));
    assert_eq!(fault(&[&format!("~{}", "\x01".repeat(40 << 10))]), Some(Fault::TooLong));

    let (mut users, rule) = (Users::default(), format!("~{}", "x".repeat(100 << 10)));
    let large = |n: usize| {
        let user = User::new(n.to_string().as_bytes(), DIALECT).unwrap();
        user.amended([rule.as_bytes()].into_iter(), DIALECT).unwrap()
    };
    let count = (0..100).take_while(|&n| users.insert(large(n)).is_ok()).count();
    assert_eq!(count, 81);
    assert!(users.insert(large(0)).is_ok() && users.remove(b"1"));
    assert!(users.insert(large(count)).is_ok());
}

proptest! {
    #![proptest_config(test_runner::Config { rng_seed: RngSeed::Fixed(1), cases: 2000, ..test_runner::Config::default() })]

    #[test]
    fn a_user_s_line_makes_the_same_user(
        rules in prop::collection::vec(
            r"\(?(on|off|nopass|reset(keys|channels|dbs|pass)?|all(keys|channels|dbs)|db=[0-9]{1,2}(,[0-9])?|[>+&~-][ab*()|é]{0,2}|%[RW]{1,2}~[a*)]|[+-]@all)\)?",
            0..8,
        ),
        grants_channels: bool,
    ) {
        if let Ok(user) = user(&Vec::from_iter(rules.iter().map(String::as_str))) {
            let (line, dialect) = (user.words().join(&b' '), Dialect { grants_channels, ..DIALECT });
            let rules = line.split(|&byte| byte == b' ').skip(2);
            let again = User::new(b"u", dialect).unwrap().amended(rules, dialect);
            prop_assert!(again.is_ok_and(|it| it == user), "{}", line.escape_ascii());
        }
    }

    #[test]
    fn a_key_pattern_is_a_glob(pattern in r"[ab*?\[\]\\]{0,5}", key in r"[ab*\\]{0,4}") {
        let user = user(&[&format!("~{pattern}")]).unwrap();
        prop_assert_eq!(
            user.selectors()[0].allows_key(key.as_bytes(), Rights::READ),
            crate::glob::matches(pattern.as_bytes(), key.as_bytes())
        );
    }
}
