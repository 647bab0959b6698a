// A real OpenID Connect provider, over TLS on port 9443. The arguments are its address and the allowed redirect URIs.
//
// Whoever has the cookie `login=NAME` is signed in as that person.
const fs = require("node:fs");
const [ip, ...redirect_uris] = process.argv.slice(2);
const groups = { ann: ["sre"], bob: ["shop-team", "chess"], eve: ["chess"] };

async function main() {
  const { default: Provider } = await import(require.resolve("oidc-provider"));
  const provider = new Provider(`https://${ip}:9443`, {
    clients: [{ client_id: "qu", client_secret: "hunter2+&=", redirect_uris }],
    claims: { email: ["email", "email_verified"], groups: ["groups"], profile: ["name"] },
    pkce: { required: () => true },
    features: { devInteractions: { enabled: false } },
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, email: `${sub}@example.com`, email_verified: true, groups: groups[sub] }),
    }),
  });

  async function signIn(request, response) {
    const accountId = request.headers.cookie.match(/login=(\w+)/)[1];
    const grant = new provider.Grant({ accountId, clientId: "qu" });
    grant.addOIDCScope((await provider.interactionDetails(request, response)).params.scope);
    await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
  }

  const serve = provider.callback();
  const tls = { key: fs.readFileSync("key.pem"), cert: fs.readFileSync("cert.pem") };
  require("node:https")
    .createServer(tls, (request, response) => (request.url.startsWith("/interaction/") ? signIn : serve)(request, response))
    .listen(9443, ip);
}

main();
