// Checks bbext.mjs against the published test vectors: node --test vectors.test.mjs

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";
import * as bbext from "./bbext.mjs";

const { fromHex, toHex } = bbext;
const vectors = JSON.parse(readFileSync(new URL("../../docs/vectors.json", import.meta.url), "utf8"));
const { genesis } = vectors;
const [chain, key] = [fromHex(vectors.chain_id), await bbext.loadKey(vectors.key)];

test("the chain id", async () => assert.deepEqual(await bbext.chainId(genesis), chain));

test("the login", async () => {
  const { challenge, names, proof } = vectors.login;
  assert.equal(await bbext.login(key, chain, challenge, names), proof);
});

for (const { name, put, payload, nonce, kind, id, raw } of vectors.transactions) {
  test(`transaction: ${name}`, async () => {
    if (put) assert.equal(toHex(await bbext.encodePut(put.key, fromHex(put.value))), payload);
    const signed = await bbext.signTransaction(key, chain, fromHex(payload), fromHex(nonce), kind);
    assert.deepEqual([signed.id, toHex(signed.raw)], [id, raw]);
  });
}

for (const { name, valid, receipt, pinned, record } of vectors.receipts) {
  test(`receipt: ${name}`, async () => {
    const verify = async () => {
      await bbext.verifyReceipt(genesis, receipt, pinned);
      if (record) assert.equal(await bbext.verifyRecord(receipt, record.key, fromHex(record.content)), vectors.key.public);
    };
    await (valid ? verify() : assert.rejects(verify, (error) => error.constructor === Error));
  });
}
