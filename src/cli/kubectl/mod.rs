//! `kubectl qu`: the commands that the binary has under the name `kubectl-qu`.
//!
//! They only read and write the user's own resources, with the user's kubeconfig, and never reach a daemon.

mod explain;
mod requests;
mod silence;

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, Parser, Subcommand};
use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Config, Resource,
    config::{KubeConfigOptions, Kubeconfig},
};
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::lint::Lint;
use crate::{
    client::kubernetes,
    model::{Period, text::root_cause},
    os::clock,
    resources::spec::is_resource_name,
};

/// The name under which `kubectl` finds the plugin.
pub const PROGRAM: &str = "kubectl-qu";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(300);

/// Probe, acknowledge, test and silence through your own UptimeCheck, UptimeAlert and UptimeSilence resources
#[derive(Parser)]
#[command(name = PROGRAM, bin_name = "kubectl qu", version)]
pub struct Plugin {
    #[command(flatten)]
    connection: Connection,
    #[command(subcommand)]
    command: Command,
}

/// The flags of `kubectl` that say where to connect.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
struct Connection {
    /// The namespace [default: that of the context]
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The context in the kubeconfig
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// How long to wait for the operator's answer
    #[arg(long, global = true, value_name = "DURATION", default_value = "2m")]
    timeout: Period,
}

/// The subcommands of `kubectl qu`.
#[derive(Subcommand)]
enum Command {
    /// Probe a check from all its nodes now; exits with 0 if it is up, 2 if down, 3 if degraded, and 1 if qu cannot tell
    Probe(requests::Probe),
    /// Acknowledge the open incident of a check, which stops its reminders and delayed alerts
    Ack(requests::Ack),
    /// Take an acknowledgement back, so that reminders and delayed alerts resume
    Unack(requests::Unack),
    /// Send a test notification through an alert
    Test(requests::Test),
    /// Suppress the notifications of some checks for a while, and print the name of the new UptimeSilence
    Silence(silence::Silence),
    /// Show a check's state, its votes, its open incident and its last ones
    Explain(explain::Explain),
    /// Validate manifests without a cluster
    Lint(Lint),
}

impl Plugin {
    pub async fn run(self) -> Result<()> {
        let connect = || Tenant::connect(&self.connection);
        match self.command {
            Command::Probe(probe) => probe.run(&connect().await?).await,
            Command::Ack(ack) => ack.run(&connect().await?).await,
            Command::Unack(unack) => unack.run(&connect().await?).await,
            Command::Test(test) => test.run(&connect().await?).await,
            Command::Silence(silence) => silence.run(&connect().await?).await,
            Command::Explain(explain) => explain.run(&connect().await?).await,
            Command::Lint(lint) => lint.run(),
        }
    }
}

/// One of qu's kinds of resource.
trait QuResource:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + std::fmt::Debug
{
}

impl<T> QuResource for T where
    T: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + std::fmt::Debug
{
}

/// The user's access to one namespace.
struct Tenant {
    client: kube::Client,
    namespace: String,
    answer_timeout: Period,
}

impl Tenant {
    async fn connect(connection: &Connection) -> Result<Self> {
        let options = KubeConfigOptions { context: connection.context.clone(), ..KubeConfigOptions::default() };
        let config = match &connection.kubeconfig {
            Some(path) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
            None if options.context.is_some() => Config::from_kubeconfig(&options).await?,
            None => Config::infer().await.context("found no kubeconfig with a current context")?,
        };
        let namespace = valid_name(connection.namespace.as_ref().unwrap_or(&config.default_namespace))?.to_owned();
        Ok(Self { client: kubernetes::connect(config)?, namespace, answer_timeout: connection.timeout })
    }

    fn api<T: QuResource>(&self) -> Api<T> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    /// Awaits a request to the API server, and words its error as `kubectl` does.
    async fn request<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T> {
        match timeout(REQUEST_TIMEOUT, request).await.context("the API server does not answer")? {
            Ok(response) => Ok(response),
            Err(kube::Error::Api(status)) if status.code == 404 => {
                bail!("{} in the namespace {}", status.message.trim(), self.namespace)
            }
            Err(kube::Error::Api(status)) => Err(anyhow!("{}", status.message)),
            Err(error) => bail!("cannot reach the API server: {}", root_cause(&error)),
        }
    }

    /// Reads a resource again and again until `answer_in` finds what the operator was asked for.
    async fn await_answer<T: QuResource, A>(&self, name: &str, answer_in: impl Fn(T) -> Option<A>) -> Result<A> {
        let deadline = clock::now() + self.answer_timeout.0;
        loop {
            if let Some(answer) = answer_in(self.request(self.api::<T>().get(name)).await?) {
                return Ok(answer);
            }
            if clock::now() >= deadline {
                bail!(
                    "the operator has not answered within {:#}, but still may; `kubectl get {} {name} -n {} -o wide` \
                     shows whether qu is running",
                    self.answer_timeout,
                    T::plural(&()),
                    self.namespace
                );
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

/// Parses `NAME`, or `KIND/NAME` as `kubectl get -o name` prints it.
fn resource_name(text: &str) -> Result<String> {
    match text.split_once('/') {
        Some((kind, name)) if kind.starts_with("up") => Ok(valid_name(name)?.into()),
        Some((namespace, name)) => bail!("write it as `{name} -n {namespace}`"),
        None => Ok(valid_name(text)?.into()),
    }
}

fn valid_name(text: &str) -> Result<&str> {
    if is_resource_name(text) { Ok(text) } else { bail!("{text:?} is not a valid name in Kubernetes") }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_command_definition_is_valid() {
        super::Plugin::command().debug_assert();
    }
}
