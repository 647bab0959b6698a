//! Reads and writes the cluster's key in etcd or Consul, over their HTTP APIs.
//!
//! The key only says where to look for members. It is never trusted as proof of membership.

use std::{net::SocketAddr, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Client, RequestBuilder, StatusCode, redirect};
use rustls::{
    ClientConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    model::{
        Address, RaftId, Reason,
        text::{comma_list, root_cause},
    },
    net::{Dns, NetError, TrustRoots},
    os::files,
    server::settings::{Registry, RegistryAccess, RegistryKind},
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_RESPONSE_BYTES: usize = 64 << 10;
const MAX_PEM_BYTES: u64 = 1 << 20;

/// The value of the key, stored as JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegistryEntry {
    /// The id of the node that bootstrapped the cluster, which distinguishes one cluster's entry from another's.
    pub founder: String,
    pub members: Vec<Address>,
}

impl RegistryEntry {
    pub fn new(founder: RaftId, members: Vec<Address>) -> Self {
        Self { founder: founder.to_string(), members }
    }
}

/// An HTTP client for one server of a registry, authenticated if the registry requires it.
pub struct RegistrySession<'a> {
    registry: &'a Registry,
    client: Client,
    origin: String,
    /// The name and the secret value of the header that authenticates each request.
    auth_header: Option<(&'static str, String)>,
}

impl Registry {
    /// Reads the entry and its revision, which is 0 while the key does not exist. It tries each server in turn.
    ///
    /// `session` is reused while it works, which spares etcd from hashing the password at each read.
    pub async fn read<'a>(
        &'a self,
        dns: &Dns,
        session: &mut Option<RegistrySession<'a>>,
    ) -> Result<(Option<RegistryEntry>, u64), NetError> {
        if let Some(session) = session
            && let Ok(found) = session.read().await
        {
            return Ok(found);
        }
        let mut failures = Vec::new();
        for server in &self.servers {
            *session = None;
            let attempt = async { session.insert(RegistrySession::open(self, server, dns).await?).read().await };
            match attempt.await {
                Ok(found) => return Ok(found),
                Err(error) => failures.push(format!("{server} ({error:#})")),
            }
        }
        Err(self.error_for("read", failures))
    }

    /// Writes the entry if the key still has this revision (compare and set). Returns whether it did.
    pub async fn write(&self, dns: &Dns, entry: &RegistryEntry, revision: u64) -> Result<bool, NetError> {
        let mut failures = Vec::new();
        for server in &self.servers {
            let attempt = async {
                let session = RegistrySession::open(self, server, dns).await?;
                session.write(json!(entry).to_string(), revision).await
            };
            match attempt.await {
                Ok(was_written) => return Ok(was_written),
                Err(error) => failures.push(format!("{server} ({error:#})")),
            }
        }
        Err(self.error_for("write", failures))
    }

    fn error_for(&self, verb: &str, failures: Vec<String>) -> NetError {
        NetError::new(
            Reason::Unreachable,
            format_args!("cannot {verb} the key {} in {} at {}", self.key, self.kind, comma_list(failures)),
        )
    }
}

impl<'a> RegistrySession<'a> {
    async fn open(registry: &'a Registry, server: &Address, dns: &Dns) -> Result<Self> {
        let ips: Vec<SocketAddr> =
            dns.addresses(&server.host).await?.into_iter().map(|ip| (ip, server.port).into()).collect();
        let client = Client::builder()
            .tls_backend_preconfigured(tls_config(&registry.access)?)
            .no_proxy()
            .resolve_to_addrs(&server.host.to_string(), &ips)
            .timeout(REQUEST_TIMEOUT)
            .redirect(redirect::Policy::none())
            .build()?;
        let origin = format!("{}://{server}", if registry.has_tls { "https" } else { "http" });
        let auth_header = registry.access.token.as_ref().map(|token| ("X-Consul-Token", token.expose().to_owned()));
        let mut session = Self { registry, client, origin, auth_header };
        if let RegistryAccess { user: Some(name), password: Some(password), .. } = &registry.access {
            let credentials = json!({ "name": name, "password": password.expose() });
            let response = session.etcd("auth/authenticate", credentials).await.context("authentication failed")?;
            let token = response["token"].as_str().context("its response has no token")?;
            session.auth_header = Some(("Authorization", token.to_owned()));
        }
        Ok(session)
    }

    async fn read(&self) -> Result<(Option<RegistryEntry>, u64)> {
        let (value, revision) = match self.registry.kind {
            RegistryKind::Etcd => {
                let response = self.etcd("kv/range", json!({ "key": STANDARD.encode(&self.registry.key) })).await?;
                ensure!(response["header"].is_object(), "its response is not that of etcd");
                let pair = &response["kvs"][0];
                let revision = pair["mod_revision"].as_str().and_then(|revision| revision.parse().ok());
                (pair["value"].clone(), revision)
            }
            RegistryKind::Consul => {
                let response = self.send(self.client.get(self.consul_url("consistent"))).await?;
                (response[0]["Value"].clone(), response[0]["ModifyIndex"].as_u64())
            }
        };
        let Some(revision) = revision else { return Ok((None, 0)) };
        let entry = value.as_str().and_then(|text| serde_json::from_slice(&STANDARD.decode(text).ok()?).ok());
        let entry = entry.context("it holds something that qu did not write; choose another key")?;
        Ok((Some(entry), revision))
    }

    async fn write(&self, value: String, revision: u64) -> Result<bool> {
        let key = STANDARD.encode(&self.registry.key);
        Ok(match self.registry.kind {
            RegistryKind::Etcd => {
                let transaction = json!({
                    "compare": [{ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string() }],
                    "success": [{ "request_put": { "key": key, "value": STANDARD.encode(value) } }],
                });
                self.etcd("kv/txn", transaction).await?["succeeded"] == true
            }
            RegistryKind::Consul => {
                self.send(self.client.put(self.consul_url(&format!("cas={revision}"))).body(value)).await? == true
            }
        })
    }

    fn consul_url(&self, query: &str) -> String {
        format!("{}/v1/kv/{}?{query}", self.origin, self.registry.key)
    }

    /// Calls a method of etcd's JSON gateway.
    async fn etcd(&self, method: &str, body: Value) -> Result<Value> {
        self.send(self.client.post(format!("{}/v3/{method}", self.origin)).json(&body)).await
    }

    /// Sends a request, and returns the JSON of the response, or null if Consul has no such key.
    ///
    /// The body of an error response is not reported, because it may quote a credential.
    async fn send(&self, mut request: RequestBuilder) -> Result<Value> {
        if let Some((name, value)) = &self.auth_header {
            request = request.header(*name, value);
        }
        let failed = |error: reqwest::Error| anyhow!(root_cause(&error));
        let mut response = request.send().await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend(chunk);
            ensure!(body.len() <= MAX_RESPONSE_BYTES, "its response is too long");
        }
        match response.status() {
            StatusCode::NOT_FOUND if response.headers().contains_key("x-consul-index") => Ok(Value::Null),
            StatusCode::BAD_REQUEST if String::from_utf8_lossy(&body).contains("CommonName") => bail!(
                "etcd with authentication refuses a client certificate that has a common name (CN); give \
                 QUPTIME_DISCOVERY_CERT one without a CN, and log in with QUPTIME_DISCOVERY_USER"
            ),
            status @ (StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                bail!("it answered {status}; check the QUPTIME_DISCOVERY_ settings, and whether it needs +tls")
            }
            status if status.is_success() => serde_json::from_slice(&body).ok().context("its response is not JSON"),
            status => bail!("it answered {status}"),
        }
    }
}

/// The TLS configuration for a registry. The files are read for each session, so that they can be renewed.
fn tls_config(access: &RegistryAccess) -> Result<ClientConfig> {
    let roots = match &access.ca {
        Some(ca) => TrustRoots::custom(read_certificates(ca)?),
        None => TrustRoots::public(),
    };
    let (Some(cert), Some(key)) = (&access.cert, &access.key) else {
        return Ok(roots.client_config(|tls| tls.with_no_client_auth()));
    };
    let private_key = read_private_key(key)?;
    let certified = CertifiedKey::from_der(read_certificates(cert)?, private_key, &default_provider())?;
    Ok(roots.client_config(|tls| tls.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified)))))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = files::read_input(path, MAX_PEM_BYTES)?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(certificates)
}

fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let pem = files::read_input(path, MAX_PEM_BYTES)?;
    PrivateKeyDer::from_pem_slice(&pem).ok().with_context(|| format!("{} holds no private key in PEM", path.display()))
}
