// The certified `oidc-provider`, with a few users and a login form of one field.
// SETTINGS has `site`, `lifetime` of access tokens, `clientKey`, and `hasWrongKeys`.
const crypto = require("node:crypto");
const http = require("node:http");
const { text } = require("node:stream/consumers");
const { Provider } = require("oidc-provider");

const { site, lifetime, clientKey, hasWrongKeys } = JSON.parse(process.env.SETTINGS);
const groups = {
  operator: ["ops"],
  seller: ["sales"],
  crowd: [...Array.from({ length: 199 }, () => crypto.randomUUID()), "ops"],
};
// This user's long ID token also has an id in Okta's form.
groups.okta = groups.crowd;

function key(half) {
  const pair = crypto.generateKeyPairSync("rsa", { modulusLength: 2048 });
  return { ...pair[half].export({ format: "jwk" }), kid: "first" };
}

function client(client_id, token_endpoint_auth_method, rest = {}) {
  return {
    client_id,
    token_endpoint_auth_method,
    // It needs form-encoding in a Basic header.
    client_secret: "the site's secret: 100% +/= and long enough for HS256",
    redirect_uris: [`${site}/callback`, `${site}/exact/.apisix/redirect`],
    post_logout_redirect_uris: [`${site}/goodbye`],
    grant_types: ["authorization_code", "refresh_token", "client_credentials"],
    ...rest,
  };
}

const page = (body) => `<!doctype html><title>Provider</title>${body}`;

const configuration = {
  clients: [
    client("site", "client_secret_basic"),
    client("shop", "client_secret_basic"),
    client("post", "client_secret_post"),
    client("shared", "client_secret_jwt", { id_token_signed_response_alg: "HS256" }),
    client("keyed", "private_key_jwt", { jwks: { keys: [clientKey] } }),
    client("public", "none", { client_secret: undefined, grant_types: ["authorization_code", "refresh_token"] }),
  ],
  jwks: { keys: [key("privateKey")] },
  enabledJWA: { idTokenSigningAlgValues: ["RS256", "HS256"] },
  cookies: { keys: [crypto.randomUUID()] },
  claims: { profile: ["preferred_username", "jti"], groups: ["groups"] },
  conformIdTokenClaims: false,
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, preferred_username: sub, groups: groups[sub], ...(sub === "okta" && { jti: "ID.1" }) }),
  }),
  pkce: { required: () => true },
  issueRefreshToken: () => true,
  // A second use of a refresh token ends the whole grant.
  rotateRefreshToken: true,
  clockTolerance: 0,
  ttl: { AccessToken: lifetime },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    introspection: { enabled: true, allowedPolicy: () => true },
    revocation: { enabled: true },
    resourceIndicators: {
      getResourceServerInfo: (_, audience) => ({ audience, scope: "orders:read", accessTokenFormat: "jwt" }),
    },
    rpInitiatedLogout: {
      logoutSource: (context, form) => {
        context.body = page(`${form}<button form="op.logoutForm" name="logout" value="yes">Log out</button>`);
      },
    },
  },
  renderError: (context, error) => {
    context.body = error;
  },
};

async function interact(provider, request, response) {
  const { params, session } = await provider.interactionDetails(request, response);
  if (request.method === "GET" && !session) {
    response.setHeader("content-type", "text/html");
    return response.end(page('<form method="post"><input name="user"><button>Log in</button></form>'));
  }
  const accountId = session?.accountId ?? new URLSearchParams(await text(request)).get("user");
  if (!groups[accountId]) {
    const error = { error: "access_denied", error_description: `no user ${accountId}` };
    return provider.interactionFinished(request, response, error);
  }
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  const result = { login: { accountId }, consent: { grantId: await grant.save() } };
  return provider.interactionFinished(request, response, result);
}

const server = http.createServer().listen(0, "127.0.0.1", () => {
  const url = `http://127.0.0.1:${server.address().port}`;
  const provider = new Provider(url, configuration);
  const calls = {};
  provider.use(async (context, next) => {
    await next();
    const name = context.oidc?.params?.grant_type ?? context.oidc?.route;
    calls[name] = (calls[name] ?? 0) + 1;
  });
  const own = { "/calls": calls, "/jwks": hasWrongKeys && { keys: [key("publicKey")] } };
  const handle = provider.callback();
  server.on("request", (request, response) => {
    if (own[request.url]) return response.end(JSON.stringify(own[request.url]));
    if (!request.url.startsWith("/interaction/")) return handle(request, response);
    interact(provider, request, response).catch((error) => response.writeHead(500).end(`${error}`));
  });
  console.log(JSON.stringify({ message: "listening", url }));
});
// Node closes an idle connection after 5 seconds, just when a test's tokens have expired and the refresh goes out.
server.keepAliveTimeout = 120_000;
