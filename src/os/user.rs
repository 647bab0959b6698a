//! The person who runs this process.

use std::env;

/// The name of the user's account. Under `sudo`, which the control socket often needs, it is the one that ran `sudo`.
pub fn name() -> String {
    let from_environment =
        ["SUDO_USER", "USER", "LOGNAME"].into_iter().flat_map(env::var).find(|name| !name.is_empty());
    from_environment.unwrap_or_else(|| {
        let user = rustix::process::getuid();
        if user.is_root() { "root".into() } else { format!("uid {}", user.as_raw()) }
    })
}
