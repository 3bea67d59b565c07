//! The flags by which both tools find their server.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::{ArgAction, Args};
use rdma_kv::client::{Options, Result, Version};

#[derive(Args, Debug)]
#[command(disable_help_flag = true)]
pub(crate) struct ServerFlags {
    /// The server's host name or IP address
    #[arg(short, default_value = "127.0.0.1")]
    pub(crate) host: String,
    /// The server's port
    #[arg(short, default_value_t = 6379)]
    pub(crate) port: u16,
    /// Connects over RDMA instead of TCP
    #[arg(long)]
    rdma: bool,
    /// Connects to this Unix socket
    #[arg(short, value_name = "PATH", conflicts_with_all = ["rdma", "shm"])]
    socket: Option<PathBuf>,
    /// Connects over shared memory, through this socket
    #[arg(long, value_name = "PATH", conflicts_with = "rdma")]
    shm: Option<PathBuf>,
    /// Connects to a URL: rdma://, shm://, tcp:// or unix://
    #[arg(short, conflicts_with_all = ["host", "port", "rdma", "socket", "shm"])]
    url: Option<String>,
    /// The password
    #[arg(short = 'a', env = "VALKEYCLI_AUTH", hide_env_values = true, allow_hyphen_values = true)]
    pub(crate) password: Option<OsString>,
    /// The user that the password is for
    #[arg(long)]
    user: Option<String>,
    /// Speaks RESP3
    #[arg(short = '3')]
    resp3: bool,
    /// Prints this help
    #[arg(long, action = ArgAction::Help)]
    help: (),
}

impl ServerFlags {
    pub(crate) fn options(&self, database: Option<u32>) -> Result<Options> {
        let mut options = match (&self.url, &self.socket, &self.shm) {
            (Some(url), ..) => url.parse()?,
            (_, Some(path), _) => Options::unix(path),
            (.., Some(path)) => Options::shm(path),
            _ if self.rdma => Options::rdma(&self.host, self.port),
            _ => Options::tcp(&self.host, self.port),
        };
        if let Some(password) = &self.password {
            options = options.password(password.as_bytes());
        }
        if let Some(user) = &self.user {
            options = options.user(user);
        }
        if let Some(index) = database {
            options = options.database(index);
        }
        Ok(if self.resp3 { options.version(Version::Resp3) } else { options })
    }
}
