//! The paths of a node's data directory, of the files in it, and of its control socket.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
};

use crate::{
    model::{Invalid, invalid},
    os::files::{self, FileError},
};

const SOCKET_NAME: &str = "quptime.sock";

/// The path in an environment variable, unless that is unset or empty.
fn env_path(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// The directory that holds a node's settings, keys and state.
#[derive(Debug, Clone)]
pub struct DataDir(PathBuf);

/// An exclusive lock on a data directory, which is held until this is dropped.
pub struct DirLock(#[expect(dead_code, reason = "closing it releases the lock")] File);

impl DataDir {
    /// `$QUPTIME_DIR`, or else `/etc/quptime` for root, and `quptime` in the configuration directory of any other user.
    pub fn from_environment() -> Self {
        Self(env_path("QUPTIME_DIR").unwrap_or_else(|| config_home().join("quptime")))
    }

    #[cfg(test)]
    pub fn at(path: &Path) -> Self {
        Self(path.to_owned())
    }

    /// Locks the directory against other processes, and creates it first if it does not exist.
    pub fn lock(&self) -> Result<DirLock, Invalid> {
        let unusable = |error: FileError| invalid!("{error}; set QUPTIME_DIR to a writable directory");
        files::create_private_dir(&self.0).map_err(unusable)?;
        let dir = File::open(&self.0).map_err(FileError::wrap("open", &self.0)).map_err(unusable)?;
        match dir.try_lock() {
            Ok(()) => Ok(DirLock(dir)),
            Err(TryLockError::WouldBlock) => Err(invalid!(
                "the data directory {} is in use by another qu; stop that one, or set QUPTIME_DIR",
                self.0.display()
            )),
            Err(TryLockError::Error(error)) => Err(unusable(FileError::wrap("lock", &self.0)(error))),
        }
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn node_file(&self) -> PathBuf {
        self.0.join("node.yaml")
    }

    pub fn cluster_file(&self) -> PathBuf {
        self.0.join("cluster.yaml")
    }

    pub fn trust_file(&self) -> PathBuf {
        self.0.join("trust.yaml")
    }

    pub fn store_file(&self) -> PathBuf {
        self.0.join("state.db")
    }

    pub fn latency_file(&self) -> PathBuf {
        self.0.join("latency.db")
    }

    /// An empty file whose modification time is when the node last saw a leader. A full disk can still record that.
    pub fn last_watched_file(&self) -> PathBuf {
        self.0.join("last-watched")
    }

    pub fn keys_dir(&self) -> PathBuf {
        self.0.join("keys")
    }
}

/// The path of the control socket. The daemon and the commands both use this, and it follows the order of Go qu.
pub fn socket_path() -> PathBuf {
    if let Some(path) = env_path("QUPTIME_SOCKET") {
        return path;
    }
    // systemd sets this to a list of directories.
    if let Some(dirs) = env_path("RUNTIME_DIRECTORY")
        && let Some(dir) = std::env::split_paths(&dirs).next()
    {
        return dir.join(SOCKET_NAME);
    }
    let in_run = Path::new("/run/quptime").join(SOCKET_NAME);
    if in_run.exists() {
        return in_run;
    }
    let in_var_run = Path::new("/var/run/quptime").join(SOCKET_NAME);
    if in_var_run.exists() || is_root() {
        return in_var_run;
    }
    user_runtime_dir().join(SOCKET_NAME)
}

fn config_home() -> PathBuf {
    if is_root() {
        return "/etc".into();
    }
    let in_home = || env_path("HOME").map(|home| home.join(".config"));
    env_path("XDG_CONFIG_HOME").or_else(in_home).unwrap_or_else(|| ".".into())
}

fn user_runtime_dir() -> PathBuf {
    if let Some(dir) = env_path("XDG_RUNTIME_DIR") {
        return dir.join("quptime");
    }
    let user = env_path("USER").unwrap_or_else(|| "default".into());
    let temp_dir = env_path("TMPDIR").unwrap_or_else(|| "/tmp".into());
    temp_dir.join(format!("quptime-{}", user.display()))
}
