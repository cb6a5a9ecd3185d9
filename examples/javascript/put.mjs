// Writes a record and verifies its receipt: node put.mjs CLIENT_FOLDER NODE_URL KEY VALUE

import { readFileSync } from "node:fs";
import { chainId, encodePut, loadKey, request, signTransaction, verifyReceipt } from "./bbext.mjs";

const [folder, url, name, value] = process.argv.slice(2);
const read = (file) => JSON.parse(readFileSync(`${folder}/${file}`, "utf8"));

const genesis = read("genesis.json");
const [chain, key] = [await chainId(genesis), await loadKey(read("client.key"))];
const { id, raw } = await signTransaction(key, chain, await encodePut(name, value));

const { receipt } = await request(url, key, chain, "/v1/transactions?wait=30", { method: "POST", body: raw });
if (receipt?.id !== id) throw new Error(`transaction ${id} is still pending`);
await verifyReceipt(genesis, receipt);
if (receipt.code !== "ok") throw new Error(`transaction ${id} failed: ${receipt.code}`);
console.log(`Verified: transaction ${id} is in block ${receipt.height}.`);
