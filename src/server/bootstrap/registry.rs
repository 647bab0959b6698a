//! One key in etcd or Consul, read and written over their HTTP interfaces. What it says is a lead, and never proof.

use std::{net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Client, RequestBuilder, StatusCode, redirect};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegistryEntry {
    /// The founder's id, which tells one cluster's listing from another's.
    pub founder: String,
    pub members: Vec<Address>,
}

impl RegistryEntry {
    pub fn new(founder: RaftId, members: Vec<Address>) -> Self {
        Self { founder: founder.to_string(), members }
    }
}

pub struct RegistrySession<'a> {
    registry: &'a Registry,
    client: Client,
    origin: String,
    /// A header, and its secret value.
    pass: Option<(&'static str, String)>,
}

impl Registry {
    /// With the key's revision, which is 0 while it does not exist. `kept` spares etcd a password hash at each read.
    pub async fn read<'a>(
        &'a self,
        dns: &Dns,
        kept: &mut Option<RegistrySession<'a>>,
    ) -> Result<(Option<RegistryEntry>, u64), NetError> {
        if let Some(session) = kept
            && let Ok(found) = session.read().await
        {
            return Ok(found);
        }
        let mut failures = Vec::new();
        for server in &self.servers {
            *kept = None;
            match async { kept.insert(RegistrySession::open(self, server, dns).await?).read().await }.await {
                Ok(found) => return Ok(found),
                Err(why) => failures.push(format!("{server} ({why:#})")),
            }
        }
        Err(self.failure("read", failures))
    }

    /// Compare and set: says whether the key still had that revision.
    pub async fn write(&self, dns: &Dns, listing: &RegistryEntry, revision: u64) -> Result<bool, NetError> {
        let mut failures = Vec::new();
        for server in &self.servers {
            match async {
                RegistrySession::open(self, server, dns).await?.write(json!(listing).to_string(), revision).await
            }
            .await
            {
                Ok(has_won) => return Ok(has_won),
                Err(why) => failures.push(format!("{server} ({why:#})")),
            }
        }
        Err(self.failure("write", failures))
    }

    fn failure(&self, verb: &str, failures: Vec<String>) -> NetError {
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
        let builder = Client::builder().tls_backend_preconfigured(tls(&registry.access)?).no_proxy();
        let client = builder
            .resolve_to_addrs(&server.host.to_string(), &ips)
            .timeout(REQUEST_TIMEOUT)
            .redirect(redirect::Policy::none())
            .build()?;
        let origin = format!("{}://{server}", if registry.has_tls { "https" } else { "http" });
        let pass = registry.access.token.as_ref().map(|token| ("X-Consul-Token", token.expose().to_owned()));
        let mut session = Self { registry, client, origin, pass };
        if let RegistryAccess { user: Some(name), password: Some(password), .. } = &registry.access {
            let answer =
                session.etcd("auth/authenticate", json!({ "name": name, "password": password.expose() })).await;
            let answer = answer.context("signing in")?;
            session.pass = Some(("Authorization", answer["token"].as_str().context("it gave no token")?.to_owned()));
        }
        Ok(session)
    }

    async fn read(&self) -> Result<(Option<RegistryEntry>, u64)> {
        let (value, revision) = match self.registry.kind {
            RegistryKind::Etcd => {
                let answer = self.etcd("kv/range", json!({ "key": STANDARD.encode(&self.registry.key) })).await?;
                ensure!(answer["header"].is_object(), "it does not answer as etcd does");
                (
                    answer["kvs"][0]["value"].clone(),
                    answer["kvs"][0]["mod_revision"].as_str().and_then(|it| it.parse().ok()),
                )
            }
            RegistryKind::Consul => {
                let answer = self.send(self.client.get(self.consul_url("consistent"))).await?;
                (answer[0]["Value"].clone(), answer[0]["ModifyIndex"].as_u64())
            }
        };
        let Some(revision) = revision else { return Ok((None, 0)) };
        let listing = value.as_str().and_then(|text| serde_json::from_slice(&STANDARD.decode(text).ok()?).ok());
        Ok((Some(listing.context("it holds something that qu did not write; choose another key")?), revision))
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

    async fn etcd(&self, method: &str, body: Value) -> Result<Value> {
        self.send(self.client.post(format!("{}/v3/{method}", self.origin)).json(&body)).await
    }

    /// The text of a refusal is left out, since it may quote a credential.
    async fn send(&self, request: RequestBuilder) -> Result<Value> {
        let request = self.pass.iter().fold(request, |request, (name, value)| request.header(*name, value));
        let failed = |error: reqwest::Error| anyhow!(root_cause(&error));
        let (mut response, mut body) = (request.send().await.map_err(failed)?, Vec::new());
        match response.status() {
            StatusCode::NOT_FOUND if response.headers().contains_key("x-consul-index") => return Ok(Value::Null),
            status @ (StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                bail!("it answered {status}; check the QUPTIME_DISCOVERY_ settings, and whether it needs +tls")
            }
            status => ensure!(status.is_success(), "it answered {status}"),
        }
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend(chunk);
            ensure!(body.len() <= MAX_RESPONSE_BYTES, "its answer is too long");
        }
        serde_json::from_slice(&body).ok().context("its answer is not JSON")
    }
}

/// The files are read each time, so that they can be renewed.
fn tls(RegistryAccess { ca, cert, key, .. }: &RegistryAccess) -> Result<rustls::ClientConfig> {
    let certificates = |path: &Path| {
        let found: Vec<_> =
            CertificateDer::pem_slice_iter(&files::read_input(path, MAX_PEM_BYTES)?).flatten().collect();
        ensure!(!found.is_empty(), "{} holds no certificate in PEM", path.display());
        Ok(found)
    };
    let authorities = ca.as_deref().map(certificates).transpose()?.map_or_else(TrustRoots::public, TrustRoots::custom);
    let Some((cert, key)) = cert.as_ref().zip(key.as_ref()) else {
        return Ok(authorities.client_config(|tls| tls.with_no_client_auth()));
    };
    let private = PrivateKeyDer::from_pem_slice(&files::read_input(key, MAX_PEM_BYTES)?).ok();
    let private = private.with_context(|| format!("{} holds no private key in PEM", key.display()))?;
    let pair = rustls::sign::CertifiedKey::from_der(
        certificates(cert)?,
        private,
        &rustls::crypto::aws_lc_rs::default_provider(),
    )?;
    Ok(authorities.client_config(|tls| {
        tls.with_client_cert_resolver(std::sync::Arc::new(rustls::sign::SingleCertAndKey::from(pair)))
    }))
}
