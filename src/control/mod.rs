//! The control socket, through which the CLI and the operator talk to their own daemon.

mod client;
mod server;

pub use self::{
    client::{Client, ControlError},
    server::{Answer, ControlSocket, answer},
};
