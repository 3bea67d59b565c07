//! Reading and rewriting files, in memory.

use proptest::prelude::*;
use proptest::test_runner::{self, RngSeed};

use super::Config;
use super::properties::{Memory, check_config};
use super::settings::Setting;

fn load(text: impl AsRef<[u8]>) -> Config {
    Memory(vec![]).load(text.as_ref()).unwrap()
}

fn error(text: impl AsRef<[u8]>) -> String {
    Memory(vec![]).load(text.as_ref()).unwrap_err().to_string()
}

/// The first of `files`, after `changes`.
fn rewrite(files: &[&str], changes: &[(&str, &str)]) -> String {
    let files = Memory(files.iter().map(|text| text.as_bytes()).collect());
    let mut config = files.load(files.0[0]).unwrap_or_default();
    for (name, value) in changes {
        config.set(name, value).unwrap();
    }
    String::from_utf8(files.rewrite(&config, files.0[0]).unwrap()).unwrap()
}

#[test]
fn encodings_line_endings_and_case_change_nothing() {
    let text = "maxmemory 2mb\n# é\n\n  requirepass \"é \\x41\\\"\"\t\nbind '::1' 127.0.0.1";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
    };
    let variants: [Vec<u8>; _] = [
        text.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace("maxmemory 2mb", "\u{feff}MaxMemory 2MB").into(),
        [b"# \xe9\n", text.as_bytes()].concat(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for config in variants.map(load) {
        let values = ["maxmemory", "requirepass", "bind"].map(|name| config.get(name).unwrap());
        assert_eq!(values, ["2097152", "é A\"", "::1 127.0.0.1"]);
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (text, message) in [
        (&b"\r\n\nmaxmemroy 1"[..], "0:3: unknown setting \"maxmemroy\": did you mean maxmemory?"),
        (b"cluster-enabld yes", "did you mean cluster-enabled?"),
        (b"port=1", "a space must separate port from its value"),
        (b"port 1 # mine", "takes one value, but has 3 (a comment needs a line of its own)"),
        (b"port", "port needs a value"),
        (b"hz", "hz needs a value"),
        (b"port 65536", "invalid value for port: argument must be between 0 and 65535"),
        (b"dir \"a", "a quote is not closed"),
        (b"dir \xe9", "the line is not UTF-8"),
        (b"p\0o\0r\0t\0", "save it as UTF-8"),
        (&[b'x'; 200_000], "longer than 128 KiB"),
        (b"include 9", "0:1: cannot read ./9"),
        (b"loadmodule /lib/json.so", "the only module"),
        (b"loadmodule valkey-rdma.so prot=1", "takes bind=, port="),
    ] {
        assert!(error(text).contains(message), "{}", error(text));
    }
}

#[test]
fn no_message_shows_a_password() {
    for text in [
        "requirepass hunter2 x",
        "requirepass \"hunter2",
        "requirepas hunter2",
        "requirepass=hunter2",
        "requirepasshunter2",
        "requirepass\u{a0}hunter2",
        "hunter2",
        "bind ::1 requirepass hunter2!",
        "user default on hunter2",
        "user default on <hunter2",
        "user default on #hunter2",
        "user default (>hunter2",
        "user default (~* >hunter2)",
        "user default >hunter2\nuser default >hunter2",
        "user \"default >hunter2\" on",
        "aclfile users\nuser default >hunter2",
        "rename-command CONFIG hunter2 x",
        "loadmodule auth.so hunter2",
        "loadmodule valkey-rdma.so hunter2",
    ] {
        assert!(!error(text).contains("hunter2"), "{}", error(text));
    }
    for args in
        ["--requirepass a hunter2", "--requirepass:hunter2", "--requirepasshunter2", "a hunter2"]
    {
        let error = Config::from_args(args.split(' ')).unwrap_err().to_string();
        assert!(!error.contains("hunter2"), "{error}");
    }
    for password in ["--hunter2", "-", "-h", "--help"] {
        let config = Config::from_args(["--requirepass", password]).unwrap();
        assert_eq!(config.get("requirepass").unwrap(), password);
    }
}

#[test]
fn a_bad_value_for_a_cluster_counts_only_in_cluster_mode() {
    assert_eq!(load("cluster-databases 99").without_effect, ["cluster-databases"]);
    assert!(error("cluster-databases 99\ncluster-enabled yes").starts_with("0:1: "));
}

#[test]
fn what_protects_is_refused_unless_it_is_turned_off() {
    let (on, off) = ("UnixSocketGroup kv", "unixsocketgroup \"\"");
    assert!(error(format!("{off}\n{on}")).starts_with("0:2: "));
    load(format!("{on}\n{off}"));
    assert_eq!(load("hz 1\nHZ 2\nport 1").without_effect, ["hz"]);
}

#[test]
fn requirepass_holds_unless_the_default_user_has_passwords() {
    let takes = |text: &str| {
        let config = load(text);
        assert!(!config.users.are_open());
        (["old", "new"].map(|it| config.users.default_user().has_password(it.as_bytes())), config)
    };
    let open = "user default on nopass sanitize-payload ~* &* +@all";
    assert_eq!(takes(&format!("{open}\nrequirepass new")).0, [false, true]);
    assert_eq!(takes(&format!("requirepass new\n{open}")).0, [false, true]);
    assert!(load(format!("{open}\n{open}")).users.are_open());
    let (passwords, config) = takes("user default on >new\nrequirepass old");
    assert!(passwords == [false, true] && config.overrides_password());
}

#[test]
fn a_rewrite_changes_only_the_users_that_it_must() {
    let old = "user a on >pw ~a*\n# mine\nuser b &x\nuser default on nopass allkeys +@all\n";
    assert_eq!(rewrite(&[old], &[]), old);
    assert!(!rewrite(&[old], &[("requirepass", "pw")]).contains("nopass"));
    assert_eq!(
        rewrite(&[old], &[("aclfile", "f")]),
        "# mine\n# Added by CONFIG REWRITE\naclfile f\n"
    );
    check_config(format!("acl-pubsub-default allchannels\x01{old}").as_bytes());
    assert_eq!(
        rewrite(&[r#"user b "~\xff'" &x"#, ""], &[("acl-pubsub-default", "allchannels")]),
        "user b off \"~\\xff\\'\" resetchannels &x -@all\n\
         # Added by CONFIG REWRITE\nacl-pubsub-default allchannels\n"
    );

    let files = Memory(vec![b"include 1", b"user a on"]);
    let mut config = files.load(files.0[0]).unwrap();
    assert_eq!(files.rewrite(&config, files.0[0]).unwrap(), b"include 1");
    config.users.remove(b"a");
    assert!(files.rewrite(&config, files.0[0]).unwrap_err().contains("user a has changed"));
}

#[test]
fn a_mistake_in_a_tls_directive_counts_only_while_tls_is_on() {
    let text = "tls-auth-clients no # for now\ntls-session-cache-size -1";
    assert_eq!(load(text).without_effect, ["tls-auth-clients", "tls-session-cache-size"]);
    assert!(error(format!("{text}\ntls-port 1")).starts_with("0:1: tls-auth-clients takes one"));
    assert!(!rewrite(&[text], &[("tls-port", "1")]).contains("for now"));
}

#[test]
fn the_rdma_module_s_arguments_are_settings() {
    let line =
        "loadmodule /lib/valkey-rdma.so bind=::1 port=7 bind=127.0.0.1 rx-size=65536 comp-vector=3";
    for config in [load(line), Config::from_args(format!("--{line}").split(' ')).unwrap()] {
        let names = ["rdma-bind", "rdma-port", "rdma-rx-size", "rdma-completion-vector"];
        assert_eq!(
            names.map(|name| config.get(name).unwrap()),
            ["::1 127.0.0.1", "7", "65536", "3"]
        );
    }
}

#[test]
fn output_limits_accumulate() {
    let config =
        load("client-output-buffer-limit normal 1 2 3\nclient-output-buffer-limit pubsub 4 5 6");
    let limits = config.get("client-output-buffer-limit").unwrap();
    assert_eq!(limits, "normal 1 2 3 slave 268435456 67108864 60 pubsub 4 5 6");
}

#[test]
fn includes_are_bounded() {
    let failure = |files: Vec<String>| {
        let files = Memory(files.iter().map(String::as_bytes).collect());
        files.load(files.0[0]).unwrap_err().to_string()
    };
    assert!(failure(vec!["include 1".into(), "include 0".into()]).ends_with("it includes itself"));
    assert!(failure((1..30).map(|next| format!("include {next}")).collect()).contains("16 deep"));
    assert!(failure(vec!["include 1\n".repeat(2000), String::new()]).contains("1,024 files"));
    assert!(failure(vec!["include 1\n".repeat(17), "#".repeat(1 << 20)]).contains("16 MiB"));
}

#[test]
fn a_rewrite_changes_only_what_it_must() {
    let old =
        "\u{feff}port 1\r\n# mine\r\nMaxMemory 1gb\r\nhz 5\r\nport 2\r\nrequirepass a\r\ntimeout 3";
    assert_eq!(rewrite(&[old], &[]), old);
    assert_eq!(
        rewrite(&[old], &[("port", "3"), ("requirepass", ""), ("maxclients", "9")]),
        "\u{feff}# mine\r\nMaxMemory 1gb\r\nhz 5\r\nport 3\r\ntimeout 3\r\n\
         # Added by CONFIG REWRITE\r\nmaxclients 9\r\n"
    );
    assert_eq!(rewrite(&["what is 'this\nport x\n"], &[]), "what is 'this\nport 6379\n");
}

#[test]
fn a_rewrite_may_remove_the_line_after_a_byte_order_mark() {
    check_config("requirepass \x01\u{feff}requirepass a\n# mine".as_bytes());
    check_config("requirepass \x01\u{feff}requirepass a\n\u{feff}port 1".as_bytes());
}

#[test]
fn a_rewrite_has_the_last_word() {
    let files = ["timeout 1\ninclude 1\nloadmodule valkey-rdma.so port=5\n", "timeout 2"];
    assert_eq!(
        rewrite(&files, &[("timeout", "0"), ("rdma-port", "6379")]),
        "include 1\nloadmodule valkey-rdma.so port=5\n# Added by CONFIG REWRITE\nrdma-port 6379\ntimeout 0\n"
    );
}

#[test]
fn the_sample_file_sets_only_what_has_an_effect() {
    let sample = include_str!("../../../deploy/rdma-kv.conf");
    // An example is a comment with no space after its mark.
    let config = load(sample.replace("\n#", "\n").replace("\n ", "\n# "));
    assert_eq!(config.get("metrics-port").unwrap(), "9121");
    assert!(config.without_effect.is_empty());
    assert_eq!(load(sample).get("metrics-port").unwrap(), "0");
}

/// Text that matches `regex`, in which `RULE` stands for one of a user's rules.
fn with_rules(regex: &str) -> impl Strategy<Value = String> + use<> {
    let rule =
        r"(on|nopass|reset|>[pq]|db=1|[+-](get|@all)|(~|%R~|&)[a*#)\\é]{1,2}|\(~[ab'] \+set\))";
    prop::string::string_regex(&regex.replace("RULE", rule)).unwrap()
}

proptest! {
    #![proptest_config(test_runner::Config { rng_seed: RngSeed::Fixed(1), ..test_runner::Config::default() })]

    #[test]
    fn any_value_survives_a_rewrite(
        name in prop::sample::select(Vec::from_iter(Setting::all().map(|it| it.name))),
        value in "[0-9]{1,3}|yes|no|[\\x00\\x02-\\x7fé\u{feff}\u{2028}]{0,12}",
    ) {
        for name in [name, "requirepass"] {
            check_config(format!("{name} {value}\x01# a\ninclude 1\nport 1\x01timeout 1").as_bytes());
        }
    }

    #[test]
    fn any_user_survives_a_rewrite(
        change in with_rules("user [ac]( RULE){0,5}|requirepass p?|acl-pubsub-default allchannels"),
        file in with_rules("(user (a|b|default)( RULE){0,5}\n|requirepass p\n|acl-pubsub-default allchannels\n|# a\n){0,4}"),
    ) {
        check_config(format!("{change}\x01{file}").as_bytes());
    }
}
