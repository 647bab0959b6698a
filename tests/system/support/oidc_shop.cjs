// A real OAuth2 provider, and a shop that accepts only its tokens. The argument is the address to listen on.
//
// Port 9443 is the provider, over TLS. Port 9001 is the shop's gRPC health service. Port 9000 is the shop, where
// `/log` lists what has happened, and `/revoke` revokes every token.
const fs = require("node:fs");
const ip = process.argv[2];
const log = [];
const tokens = [];

async function main() {
  const { default: Provider } = await import(require.resolve("oidc-provider"));
  const client = (method) => ({
    client_id: `qu:${method}`,
    client_secret: "a+b %41&c=secret",
    token_endpoint_auth_method: `client_secret_${method}`,
    grant_types: ["client_credentials"],
    scope: "read write",
    redirect_uris: [],
    response_types: [],
  });
  const provider = new Provider(`https://${ip}:9443`, {
    clients: [client("basic"), client("post")],
    scopes: ["read", "write", "admin"],
    features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false } },
    ttl: { ClientCredentials: 600 },
  });
  provider.on("grant.success", ({ oidc, headers, body }) => {
    tokens.push(body.access_token);
    log.push(`token by ${headers.authorization ? "basic" : "post"} for ${body.scope} at ${oidc.body.audience}`);
  });
  const isAuthorized = async ({ authorization = "" }) =>
    (await provider.ClientCredentials.find(authorization.replace("Bearer ", "")))?.scopes.has("read");

  async function shop(request) {
    if (request.url === "/log") return [200, log];
    if (request.url === "/revoke") {
      for (const token of tokens) await (await provider.ClientCredentials.find(token))?.destroy();
      return [200, {}];
    }
    if (!(await isAuthorized(request.headers))) return [401, request.headers];
    const body = Buffer.concat(await request.toArray());
    log.push(`${request.method} ${request.url} ${request.headers["x-key"] ?? ""} ${body}`.trim());
    return request.method === "POST" ? [201, { id: "cart/81d2" }] : [200, { total: 0 }];
  }

  async function health(request, response) {
    const isServing = await isAuthorized(request.headers);
    response.setHeader("content-type", "application/grpc");
    response.addTrailers({ "grpc-status": isServing ? 0 : 16 });
    response.end(Buffer.from(isServing ? [0, 0, 0, 0, 2, 8, 1] : []));
  }

  const tls = { key: fs.readFileSync("key.pem"), cert: fs.readFileSync("cert.pem") };
  require("node:https").createServer(tls, provider.callback()).listen(9443, ip);
  require("node:http2").createServer(health).listen(9001, ip);
  require("node:http")
    .createServer(async (request, response) => {
      const [status, body] = await shop(request);
      response.writeHead(status).end(JSON.stringify(body));
    })
    .listen(9000, ip);
}

main();
