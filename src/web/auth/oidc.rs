//! OpenID Connect: the authorization code flow with PKCE.
//!
//! A node keeps nothing about a sign-in that is under way, so the provider may send the browser back to any node.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey, Validation, jwk::Jwk};
use reqwest::{Client, RequestBuilder, header};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::sync::Mutex;
use url::{Url, form_urlencoded};

use crate::{
    model::{
        User,
        text::{printable, root_cause, shorten},
    },
    net::{Dns, TrustRoots, http_client},
    os::{clock, random},
    web::OidcOptions,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(6);
const MAX_RESPONSE_BYTES: usize = 1 << 20;
const METADATA_TTL: Duration = Duration::from_mins(5);
/// How long a failure to get the metadata is remembered, since anyone can make a node try.
const FAILURE_TTL: Duration = Duration::from_secs(2);

/// The identity provider. Its errors are sentences for the person who is signing in.
pub struct Provider {
    options: OidcOptions,
    dns: Dns,
    metadata: Mutex<Option<CachedMetadata>>,
}

struct CachedMetadata {
    expires_at: Instant,
    result: Result<Arc<Metadata>, String>,
}

/// The provider's discovery document.
#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    #[serde(default)]
    scopes_supported: Vec<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Tokens {
    id_token: String,
    access_token: String,
}

/// The secret of one sign-in, which the browser keeps in a cookie. The state and the nonce are derived from it.
pub struct Verifier(pub String);

impl Verifier {
    pub fn random() -> Self {
        Self(URL_SAFE_NO_PAD.encode(random::bytes::<32>()))
    }

    pub fn state(&self) -> String {
        self.hash("state")
    }

    fn nonce(&self) -> String {
        self.hash("nonce")
    }

    fn challenge(&self) -> String {
        self.hash("")
    }

    fn hash(&self, purpose: &str) -> String {
        URL_SAFE_NO_PAD.encode(digest(&SHA256, format!("{purpose}{}", self.0).as_bytes()))
    }
}

impl Provider {
    pub fn new(options: OidcOptions, dns: Dns) -> Self {
        Self { options, dns, metadata: Mutex::default() }
    }

    /// The provider's host, as a name for people.
    pub fn name(&self) -> String {
        Url::parse(&self.options.issuer).ok().and_then(|url| url.host_str().map(String::from)).unwrap_or_default()
    }

    /// Where to send the browser.
    pub async fn authorization_url(&self, redirect_uri: &str, verifier: &Verifier) -> Result<Url, String> {
        let metadata = self.metadata().await?;
        let offers_groups = metadata.scopes_supported.iter().any(|scope| scope == "groups");
        let default_scopes = if offers_groups { "openid email profile groups" } else { "openid email profile" };
        let parameters = [
            ("response_type", "code"),
            ("client_id", &self.options.client_id),
            ("redirect_uri", redirect_uri),
            ("scope", self.options.scopes.as_deref().unwrap_or(default_scopes)),
            ("state", &verifier.state()),
            ("nonce", &verifier.nonce()),
            ("code_challenge", &verifier.challenge()),
            ("code_challenge_method", "S256"),
        ];
        Url::parse_with_params(&metadata.authorization_endpoint, parameters)
            .map_err(|error| format!("its authorization endpoint is not a URL: {error}"))
    }

    /// Exchanges the code that the browser has brought back for the person whom it stands for.
    pub async fn redeem(&self, code: &str, redirect_uri: &str, verifier: &Verifier) -> Result<User, String> {
        let metadata = self.metadata().await?;
        let client = self.client()?;
        let tokens: Tokens =
            fetch("token endpoint", self.token_request(&client, &metadata, code, redirect_uri, verifier)).await?;
        let keys: Value = fetch("key set", client.get(&metadata.jwks_uri)).await?;
        let mut claims = verify(&tokens.id_token, &keys, &metadata.issuer, &self.options.client_id, &verifier.nonce())?;

        // Many providers keep the ID token small, and give the rest on request.
        let OidcOptions { username_claim, groups_claim, .. } = &self.options;
        if let Some(endpoint) = &metadata.userinfo_endpoint
            && [username_claim, groups_claim].iter().any(|name| claim(&claims, name).is_null())
        {
            let more = match fetch("user info", client.get(endpoint).bearer_auth(&tokens.access_token)).await {
                Err(error) if claim(&claims, username_claim).is_null() => return Err(error),
                // Without groups, a person only has fewer roles.
                result => result.unwrap_or(Value::Null),
            };
            if let (true, Some(own), Value::Object(more)) = (more["sub"] == claims["sub"], claims.as_object_mut(), more)
            {
                for (name, value) in more {
                    own.entry(name).or_insert(value);
                }
            }
        }
        user_of(&claims, username_claim, groups_claim)
    }

    fn token_request(
        &self,
        client: &Client,
        metadata: &Metadata,
        code: &str,
        redirect_uri: &str,
        verifier: &Verifier,
    ) -> RequestBuilder {
        let id = &self.options.client_id;
        let mut request = client.post(&metadata.token_endpoint);
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "authorization_code")
            .append_pair("code", code)
            .append_pair("redirect_uri", redirect_uri)
            .append_pair("code_verifier", &verifier.0);
        let methods = metadata.token_endpoint_auth_methods_supported.as_ref();
        let takes_basic = methods.is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
        let escape = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        match &self.options.client_secret {
            Some(secret) if takes_basic => request = request.basic_auth(escape(id), Some(escape(secret.expose()))),
            Some(secret) => _ = form.append_pair("client_id", id).append_pair("client_secret", secret.expose()),
            None => _ = form.append_pair("client_id", id),
        }
        request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(form.finish())
    }

    async fn metadata(&self) -> Result<Arc<Metadata>, String> {
        let mut cached = self.metadata.lock().await;
        if let Some(current) = cached.as_ref().filter(|cached| clock::now() < cached.expires_at) {
            return current.result.clone();
        }
        let result = self.discover().await.map(Arc::new);
        let expires_at = clock::now() + if result.is_ok() { METADATA_TTL } else { FAILURE_TTL };
        *cached = Some(CachedMetadata { expires_at, result: result.clone() });
        result
    }

    async fn discover(&self) -> Result<Metadata, String> {
        let issuer = self.options.issuer.trim_end_matches('/');
        let request = self.client()?.get(format!("{issuer}/.well-known/openid-configuration"));
        let metadata: Metadata = fetch("discovery document", request).await?;
        if metadata.issuer.trim_end_matches('/') != issuer {
            return Err(format!("it calls itself {:?}, unlike QUPTIME_OIDC_ISSUER", shorten(&metadata.issuer, 200)));
        }
        Ok(metadata)
    }

    fn client(&self) -> Result<Client, String> {
        let roots = &self.options.trust_roots;
        let roots = if roots.is_empty() { TrustRoots::public() } else { TrustRoots::custom(roots.clone()) };
        let builder = http_client::builder(roots).dns_resolver(http_client::Resolver(self.dns.clone()));
        builder.timeout(REQUEST_TIMEOUT).build().map_err(|error| root_cause(&error))
    }
}

/// Sends a request, and reads its JSON response. An error quotes only the OAuth2 error code.
async fn fetch<T: DeserializeOwned>(what: &str, request: RequestBuilder) -> Result<T, String> {
    let unreachable = |cause: String| format!("its {what} cannot be read: {cause}");
    let response = request.send().await.map_err(|error| unreachable(root_cause(&error)))?;
    let status = response.status();
    let body = http_client::read_body(response, MAX_RESPONSE_BYTES).await.map_err(unreachable)?;
    if !status.is_success() {
        let error: Value = serde_json::from_slice(&body).unwrap_or_default();
        let code = shorten(&printable(error["error"].as_str().unwrap_or_default()), 60);
        return Err(format!("its {what} answered {status} {code}").trim_end().to_owned());
    }
    serde_json::from_slice(&body).map_err(|_| format!("its {what} is not what OpenID Connect describes"))
}

/// The claims of an ID token, if one of `keys` has signed it and it is meant for this sign-in.
fn verify(id_token: &str, keys: &Value, issuer: &str, client_id: &str, nonce: &str) -> Result<Value, String> {
    let invalid = |cause: &dyn ToString| format!("its ID token is not valid: {}", shorten(&cause.to_string(), 100));
    let header = jsonwebtoken::decode_header(id_token).map_err(|error| invalid(&error))?;
    if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
        return Err("it signs with the client secret; give it a signing key, such as one for RS256".into());
    }
    let mut validation = Validation::new(header.alg);
    validation.set_issuer(&[issuer]);
    validation.set_audience(&[client_id]);
    validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);

    // A set may have keys of kinds that the library does not know.
    let keys = keys["keys"].as_array().into_iter().flatten().filter_map(|key| Jwk::deserialize(key).ok());
    let mut result = Err(invalid(&"the provider lists no key for it"));
    for key in keys.filter(|key| header.kid.is_none() || key.common.key_id == header.kid) {
        let decoded =
            DecodingKey::from_jwk(&key).and_then(|key| jsonwebtoken::decode::<Value>(id_token, &key, &validation));
        result = result.or(decoded.map(|token| token.claims).map_err(|error| invalid(&error)));
    }
    let claims = result?;
    if claims["nonce"] != nonce || claims.get("azp").is_some_and(|party| party != client_id) {
        return Err(invalid(&"it is meant for another sign-in"));
    }
    Ok(claims)
}

fn user_of(claims: &Value, username_claim: &str, groups_claim: &str) -> Result<User, String> {
    let Some(name) = claim(claims, username_claim).as_str().filter(|name| !name.is_empty()) else {
        return Err(format!("it gives no claim {username_claim:?}; see QUPTIME_OIDC_SCOPES and _USERNAME_CLAIM"));
    };
    // Roles may be bound to an email address, and anyone can enter someone else's at the provider.
    if username_claim == "email" && (claims["email_verified"] == false || claims["email_verified"] == "false") {
        return Err(
            "it has not verified your email address; an admin can choose another QUPTIME_OIDC_USERNAME_CLAIM".into()
        );
    }
    let groups = match claim(claims, groups_claim) {
        Value::Array(groups) => groups.iter().filter_map(Value::as_str).map(String::from).collect(),
        other => Vec::from_iter(other.as_str().map(String::from)),
    };
    Ok(User { name: name.to_owned(), groups })
}

/// The claim of this name or else, as for `realm_access.roles`, at this path.
fn claim<'a>(claims: &'a Value, name: &str) -> &'a Value {
    claims.get(name).unwrap_or_else(|| name.split('.').fold(claims, |parent, member| &parent[member]))
}

#[cfg(test)]
mod tests {
    use jsonwebtoken::{EncodingKey, Header};
    use serde_json::json;

    use super::*;

    fn key() -> EncodingKey {
        EncodingKey::from_ec_der(&rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_der())
    }

    #[test]
    fn an_id_token_counts_only_if_the_provider_signed_it_for_this_sign_in() {
        let (own, other) = (key(), key());
        let keys = json!({ "keys": [{ "kty": "future" }, Jwk::from_encoding_key(&own, Algorithm::ES256).unwrap()] });
        let is_valid = |key: &EncodingKey, algorithm, name: &str, value: Value| {
            let mut claims = json!({ "iss": "i", "aud": "qu", "sub": "1", "nonce": "n", "exp": 1_u64 << 40 });
            claims[name] = value;
            verify(&jsonwebtoken::encode(&Header::new(algorithm), &claims, key).unwrap(), &keys, "i", "qu", "n").is_ok()
        };
        assert!(is_valid(&own, Algorithm::ES256, "aud", json!(["other", "qu"])));
        assert!(!is_valid(&other, Algorithm::ES256, "sub", json!("1")));
        assert!(!is_valid(&EncodingKey::from_secret(b"secret").unwrap(), Algorithm::HS256, "sub", json!("1")));
        for (name, value) in [("iss", "x"), ("aud", "x"), ("nonce", "x"), ("azp", "x")] {
            assert!(!is_valid(&own, Algorithm::ES256, name, value.into()), "{name}");
        }
        assert!(
            !is_valid(&own, Algorithm::ES256, "exp", 1.into()) && !is_valid(&own, Algorithm::ES256, "aud", Value::Null)
        );
    }

    #[test]
    fn groups_are_found_by_name_or_path_and_an_unverified_address_is_refused() {
        let claims = json!({ "email": "a@b", "https://x.test/groups": "one", "realm": { "roles": ["two", 3] } });
        for (name, groups) in [("https://x.test/groups", &["one"][..]), ("realm.roles", &["two"]), ("groups", &[])] {
            assert_eq!(user_of(&claims, "email", name).unwrap().groups, groups);
        }
        assert!(user_of(&json!({ "email": "a@b", "email_verified": false }), "email", "groups").is_err());
        assert!(user_of(&claims, "name", "groups").is_err());
    }
}
