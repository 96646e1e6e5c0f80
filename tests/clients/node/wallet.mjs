// Signs in with viem, and prints what each attempt gets: node wallet.mjs URL
import { privateKeyToAccount } from "viem/accounts";
import { createSiweMessage } from "viem/siwe";

const url = process.argv[2];
const [operator, stranger] = ["01", "02"].map((byte) =>
  privateKeyToAccount(`0x${byte.repeat(32)}`),
);

const ask = async () => (await fetch(`${url}/chain/v1/auth/challenge`)).json();
const post = async ([route, body]) => {
  const response = await fetch(`${url}/chain/v1/auth/${route}`, {
    method: "POST",
    body: JSON.stringify(body),
  });
  return { status: response.status, ...(await response.json()) };
};

async function typed(signer, claimed = signer) {
  const challenge = await ask();
  const signature = await signer.signTypedData(challenge.typed_data);
  return ["verify", { signature, wallet_address: claimed.address, challenge }];
}

async function siwe(signer, claimed = signer, domain = new URL(url).host) {
  const { nonce } = await ask();
  const fields = { address: claimed.address, chainId: 1, domain, nonce, uri: url, version: "1" };
  const message = createSiweMessage({ ...fields, statement: "Sign in to blocklog" });
  return ["siwe", { message, signature: await signer.signMessage({ message }) }];
}

const outcomes = {
  challenge: await ask(),
  otherSite: await post(await siwe(operator, operator, "other.example")),
};
const late = [];
for (const way of [typed, siwe]) {
  const good = await way(operator);
  outcomes[way.name] = {
    good: await post(good),
    replayed: await post(good),
    stranger: await post(await way(stranger)),
    impostor: await post(await way(stranger, operator)),
  };
  late.push([way.name, await way(operator)]);
}
const wait = (await ask()).expires_at - Date.now() + 50;
await new Promise((resolve) => setTimeout(resolve, wait));
for (const [name, attempt] of late) outcomes[name].expired = await post(attempt);
console.log(JSON.stringify(outcomes));
