//! The flags by which both tools find their server.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::{ArgAction, Args};
use rdma_kv::client::{Error, Options, Result, TlsOptions, Version};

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
    /// Connects to a URL: rdma://, shm://, tcp://, valkeys:// or unix://
    #[arg(short, conflicts_with_all = ["host", "port", "rdma", "socket", "shm"])]
    url: Option<String>,
    /// Connects with TLS, and verifies the server
    #[arg(long, conflicts_with_all = ["rdma", "socket", "shm"])]
    tls: bool,
    /// Trusts the CAs in this file, and not the system's
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// Trusts the CAs in this directory, and not the system's
    #[arg(long, value_name = "DIR")]
    cacertdir: Option<PathBuf>,
    /// The certificate to present to the server
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The password of that key
    #[arg(
        long,
        value_name = "PASSWORD",
        env = "RDMA_KV_KEY_PASS",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    key_pass: Option<OsString>,
    /// The name to ask the server for and to find in its certificate, if not the host's
    #[arg(long, value_name = "NAME")]
    sni: Option<String>,
    /// Takes any certificate from the server
    #[arg(long)]
    insecure: bool,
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
        match options.tls_options().cloned().or_else(|| self.tls.then(TlsOptions::new)) {
            Some(tls) => {
                let password = self.key_pass.iter().map(|it| it.as_bytes());
                options = options.tls(password.fold(self.amend(tls), TlsOptions::key_password));
            }
            // Whoever gives these believes that the connection is encrypted.
            None if self.amend(TlsOptions::new()) != TlsOptions::new() => {
                let flags = "--cacert, --cacertdir, --cert, --key, --sni and --insecure";
                return Err(Error::Invalid(format!("{flags} need --tls or a valkeys:// URL")));
            }
            None => {}
        }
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

    fn amend(&self, tls: TlsOptions) -> TlsOptions {
        let tls = self.cacert.iter().fold(tls, TlsOptions::ca_file);
        let tls = self.cacertdir.iter().fold(tls, TlsOptions::ca_dir);
        let tls = self.cert.iter().fold(tls, TlsOptions::certificate);
        let tls = self.key.iter().fold(tls, TlsOptions::key);
        let tls = self.sni.iter().fold(tls, TlsOptions::server_name);
        if self.insecure { tls.insecure(true) } else { tls }
    }
}
