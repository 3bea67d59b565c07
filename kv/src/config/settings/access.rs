//! Users, and what no user may do. `user` and `rename-command` are directives, and no settings.

use super::{Access, Setting, Takes, number};
use crate::config::values::{self, Password};

const CHANNELS: &[(&str, bool)] = &[("allchannels", true), ("resetchannels", false)];

pub(super) static SETTINGS: &[Setting] = &[
    Setting {
        name: "requirepass",
        alias: None,
        takes: Takes::One("<password>"),
        help: "The password of the default user, which clients give with AUTH. Default: none.",
        access: Access::Live,
        get: |config| config.password.iter().map(Password::reveal).collect(),
        set: |config, text| {
            config.password = Password::parse(text)?;
            config.users.require_password(config.password.as_ref().map(|_| text.as_bytes()));
            Ok(())
        },
    },
    Setting {
        name: "aclfile",
        alias: None,
        takes: Takes::One("<path>"),
        help: "The file of users, in place of user lines. Default: none.",
        access: Access::Immutable,
        get: |config| config.acl_file.iter().map(|path| path.display().to_string()).collect(),
        set: |config, text| {
            config.acl_file = (!text.is_empty()).then(|| text.into());
            Ok(())
        },
    },
    Setting {
        name: "acl-pubsub-default",
        alias: None,
        takes: Takes::One("resetchannels|allchannels"),
        help: "The channels that a new user starts with. Default: resetchannels, none.",
        access: Access::Live,
        get: |config| values::name_of(CHANNELS, config.grants_channels),
        set: |config, text| values::named(CHANNELS, text).map(|all| config.grants_channels = all),
    },
    number!(
        "acllog-max-len",
        acl_log_len,
        integer(0..=i64::MAX),
        "The most entries that ACL LOG keeps. Default: 128."
    ),
    Setting {
        name: "enable-protected-configs",
        alias: None,
        takes: Takes::One("no|local|yes"),
        help: "Who may change dir and dbfilename: nobody, clients on this host, or all. Default: no.",
        access: Access::Immutable,
        get: |config| config.may_set_protected.to_string(),
        set: |config, text| text.parse().map(|allowed| config.may_set_protected = allowed),
    },
];
