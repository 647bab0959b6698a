//! Where a node's files and its control socket are.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
};

use crate::{
    model::{Invalid, invalid},
    os::files::{self, FileError},
};

const SOCKET_NAME: &str = "quptime.sock";

fn env_path(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

#[derive(Debug, Clone)]
pub struct DataDir(PathBuf);

/// Holds a data directory for one process.
pub struct DirLock(#[expect(dead_code, reason = "closing it releases the lock")] File);

impl DataDir {
    pub fn from_environment() -> Self {
        let config_home = || env_path("XDG_CONFIG_HOME").or_else(|| Some(env_path("HOME")?.join(".config")));
        let default = || if is_root() { PathBuf::from("/etc") } else { config_home().unwrap_or_else(|| ".".into()) };
        Self(env_path("QUPTIME_DIR").unwrap_or_else(|| Path::join(&default(), "quptime")))
    }

    /// Creates the directory if need be.
    pub fn lock(&self) -> Result<DirLock, Invalid> {
        let unusable = |why: FileError| invalid!("{why}; set QUPTIME_DIR to a directory that you may write");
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

    /// Empty. Its time of change is when the node last saw a master, which even a full disk can note.
    pub fn last_watched_file(&self) -> PathBuf {
        self.0.join("last-watched")
    }

    pub fn keys_dir(&self) -> PathBuf {
        self.0.join("keys")
    }
}

pub fn socket_path() -> PathBuf {
    let systemd = || std::env::split_paths(&env_path("RUNTIME_DIRECTORY")?).next().map(|dir| dir.join(SOCKET_NAME));
    let [run, var_run] = ["/run/quptime", "/var/run/quptime"].map(|dir| Path::new(dir).join(SOCKET_NAME));
    let of_user = || match env_path("XDG_RUNTIME_DIR") {
        Some(dir) => dir.join("quptime").join(SOCKET_NAME),
        None => {
            let user = env_path("USER").unwrap_or_else(|| "default".into());
            let temporary = env_path("TMPDIR").unwrap_or_else(|| "/tmp".into());
            temporary.join(format!("quptime-{}", user.display())).join(SOCKET_NAME)
        }
    };
    (env_path("QUPTIME_SOCKET").or_else(systemd))
        .or_else(|| run.exists().then_some(run))
        .or_else(|| (var_run.exists() || is_root()).then_some(var_run))
        .unwrap_or_else(of_user)
}
