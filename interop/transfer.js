// CosmJS signs and broadcasts a transfer at one node, and finds it at another.
//
//     node transfer.js URL OTHER_URL RECIPIENT < MNEMONIC
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import { DirectSecp256k1HdWallet } from "@cosmjs/proto-signing";
import { GasPrice, SigningStargateClient, StargateClient, coins } from "@cosmjs/stargate";
import { Comet38Client, connectComet } from "@cosmjs/tendermint-rpc";

const [url, otherUrl, recipient] = process.argv.slice(2);
const wallet = await DirectSecp256k1HdWallet.fromMnemonic(readFileSync(0, "utf8").trim());
const [{ address: sender }] = await wallet.getAccounts();

const socket = await connectComet(otherUrl.replace("http", "ws"));
assert(socket instanceof Comet38Client);
const heard = new Promise((next, error) => {
  socket.subscribeTx(`transfer.recipient='${recipient}'`).addListener({ next, error });
});
await socket.status();

const signer = await SigningStargateClient.connectWithSigner(url, wallet, {
  gasPrice: GasPrice.fromString("0.01stake"),
  broadcastPollIntervalMs: 200,
});
const sent = await signer.sendTokens(sender, recipient, coins(1234, "stake"), 2, "from CosmJS");
assert.equal(sent.code, 0);
const event = await heard;
assert.equal(Buffer.from(event.hash).toString("hex").toUpperCase(), sent.transactionHash);

const reader = await StargateClient.connect(otherUrl);
while ((await reader.getHeight()) < sent.height) await sleep(50);
const found = await reader.getTx(sent.transactionHash);
assert.equal(found.height, sent.height);
const searched = await reader.searchTx([
  { key: "transfer.sender", value: sender },
  { key: "transfer.recipient", value: recipient },
]);
assert.deepEqual(searched.map((tx) => tx.hash), [sent.transactionHash]);
assert.deepEqual((await reader.getBlock(sent.height)).txs[found.txIndex], found.tx);
assert.equal((await reader.getBalance(recipient, "stake")).amount, "1234");
assert.equal((await socket.blockResults(sent.height)).results[found.txIndex].code, 0);
assert.equal((await socket.validatorsAll(sent.height)).total, 4);
assert.equal((await socket.commit(sent.height)).header.height, sent.height);
// A WebSocket of CosmJS connects again after `disconnect`, and would keep this process alive.
process.stdout.write(sent.transactionHash, () => process.exit());
