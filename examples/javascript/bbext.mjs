// Signing transactions and verifying receipts with Web Crypto alone, in Node.js 20 or a browser.

const { subtle } = crypto;
const PKCS8_START = "302e020100300506032b657004220420";
const LAST_HEADER_BYTES = 224;
const FORMS = ["value", "deleted", "document", "hash"];

export const toHex = (bytes) => Array.from(bytes, (b) => b.toString(16).padStart(2, "0")).join("");
export function fromHex(text) {
  check(text.length % 2 === 0 && !/[^0-9a-f]/.test(text), "a field is not in hex");
  return Uint8Array.from(text.match(/../g) ?? [], (pair) => parseInt(pair, 16));
}

const bigEndian = (number, size) => fromHex(number.toString(16).padStart(2 * size, "0"));
const numberAt = (bytes, start, size) => parseInt(toHex(bytes.subarray(start, start + size)), 16);
const hashAt = (bytes, start) => toHex(bytes.subarray(start, start + 32));
/** Parts are bytes, or text that goes in as UTF-8. */
const join = async (...parts) => new Uint8Array(await new Blob(parts).arrayBuffer());
const byte = (value) => Uint8Array.of(value);
const sha256 = async (...parts) => new Uint8Array(await subtle.digest("SHA-256", await join(...parts)));

function check(condition, problem) {
  if (!condition) throw new Error(problem);
}

/** Sorted keys, no spaces, and ASCII only. Numbers must be integers that JavaScript can hold. */
function canonical(value) {
  if (Array.isArray(value)) return `[${value.map(canonical)}]`;
  if (value?.constructor === Object) {
    return `{${Object.keys(value).sort().map((name) => `${canonical(name)}:${canonical(value[name])}`)}}`;
  }
  return JSON.stringify(value).replace(/[^ -~]/g, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export const chainId = (genesis) => sha256("bbext/genesis/1", canonical(genesis));

/** `file` is the parsed contents of a key file, such as client.key. */
export async function loadKey(file) {
  const secret = await subtle.importKey("pkcs8", fromHex(PKCS8_START + file.secret), "Ed25519", false, ["sign"]);
  const sign = async (...parts) => new Uint8Array(await subtle.sign("Ed25519", secret, await join(...parts)));
  return { public: fromHex(file.public), sign };
}

/** The MessagePack array `[[key, value]]`, in its shortest form. */
export async function encodePut(key, value) {
  const sized = (tag, { length }) => {
    const width = length < 2 ** 8 ? 0 : length < 2 ** 16 ? 1 : 2;
    return [byte(tag + width), bigEndian(length, 2 ** width)];
  };
  const [name, bytes] = [await join(key), await join(value)];
  const nameHead = name.length < 32 ? [byte(0xa0 + name.length)] : sized(0xd9, name);
  return join(byte(0x91), byte(0x92), ...nameHead, name, ...sized(0xc4, bytes), bytes);
}

export async function signTransaction(key, chain, payload, nonce = crypto.getRandomValues(new Uint8Array(16)), kind = 0) {
  const body = await join("BBT1", chain, key.public, nonce, byte(kind), payload);
  const id = await sha256(body);
  return { id: toHex(id), raw: await join(body, await key.sign("bbext/transaction/1", id)) };
}

/** The header `Bbext-Proof`, for the node that this client reaches as `names`. */
export async function login(key, chain, challenge, names) {
  const signature = await key.sign("bbext/login/1", chain, fromHex(challenge), names);
  return [toHex(key.public), challenge, toHex(signature), names].join(" ");
}

/** Sends a request, and logs in if the node asks for that. The node must have `url` in `api.urls`. */
export async function request(url, key, chain, path, options = {}) {
  let reply = await fetch(url + path, { ...options, redirect: "error" });
  if (reply.status === 401) {
    const proof = await login(key, chain, reply.headers.get("Bbext-Challenge"), url);
    reply = await fetch(url + path, { ...options, redirect: "error", headers: { "Bbext-Proof": proof } });
  }
  const answer = await reply.json();
  check(reply.ok, answer.error?.message);
  return answer;
}

async function checkCertificate(chain, keys, header, certificate) {
  const magic = new TextDecoder().decode(header.subarray(0, 4));
  check(header.length === { BBH1: 192, BBH2: LAST_HEADER_BYTES }[magic], "the header is malformed");
  check(hashAt(header, 4) === toHex(chain), "the block belongs to another chain");
  check(certificate.length / 66 >= keys.length - Math.floor((keys.length - 1) / 3), "too few have signed");
  const statement = await join("bbext/block/1", await sha256(header));
  for (let at = 0, last = -1; at < certificate.length; at += 66) {
    const signer = numberAt(certificate, at, 2);
    check(last < signer && signer < keys.length, "a signer is unknown or repeated");
    const key = await subtle.importKey("raw", keys[signer], "Ed25519", false, ["verify"]);
    check(await subtle.verify("Ed25519", key, certificate.subarray(at + 2, at + 66), statement), "a signature is false");
    last = signer;
  }
}

/** Each change is the old validators' last header, a digest, the new keys, and the old ones' certificate. */
async function validatorsAt(genesis, chain, changes, height) {
  let keys = genesis.validators.map(({ key }) => fromHex(key));
  let last = 0;
  for (const [before, change] of changes.map(fromHex).entries()) {
    const [header, rest] = [change.subarray(0, LAST_HEADER_BYTES), change.subarray(LAST_HEADER_BYTES)];
    const count = numberAt(rest, 32, 2);
    await checkCertificate(chain, keys, header, rest.subarray(34 + 32 * count));
    keys = Array.from({ length: count }, (_, i) => rest.subarray(34 + 32 * i, 66 + 32 * i));
    const digest = await sha256("bbext/validators/1", bigEndian(before + 1, 8), rest.subarray(0, 32), ...keys);
    check(toHex(digest) === hashAt(header, 192), "a change does not name these validators");
    check(last < (last = numberAt(header, 36, 8)) && last < height, "the changes are out of order");
  }
  return keys;
}

async function merkleRoot(leaf, index, count, proof, width = 2) {
  check(Number.isInteger(index) && index >= 0 && index < count, "the index is out of range");
  const siblings = proof.map(fromHex);
  let node = await sha256(byte(0), ...leaf);
  for (; count > 1; index = Math.floor(index / width), count = Math.ceil(count / width)) {
    const place = index % width;
    const size = Math.min(width, count - index + place);
    const children = siblings.splice(0, size - 1);
    check(children.length === size - 1 && children.every((child) => child.length === 32), "the proof is too short");
    children.splice(place, 0, node);
    if (size > 1) node = await sha256(byte(1), ...children);
  }
  check(siblings.length === 0, "the proof is too long");
  return node;
}

/**
 * Throws unless the transaction `receipt.id` committed with that result, height and time.
 * `pinned` are the `changes` of a later receipt. With them, retired validators cannot sign a new block.
 */
export async function verifyReceipt(genesis, receipt, pinned = []) {
  const { height, time, code, changes = [] } = receipt;
  const [chain, header] = [await chainId(genesis), fromHex(receipt.header)];
  await checkCertificate(chain, await validatorsAt(genesis, chain, changes, height), header, fromHex(receipt.certificate));
  const isHeaders = height === numberAt(header, 36, 8) && time === numberAt(header, 44, 8);
  check(isHeaders && receipt.block_hash === toHex(await sha256(header)), "the height, time or hash is not the header's");
  for (const [number, pin] of pinned.slice(0, changes.length + 1).entries()) {
    const isBefore = number === changes.length && height < numberAt(fromHex(pin), 36, 8);
    const agrees = (changes[number] ?? receipt.header).startsWith(pin.slice(0, 2 * LAST_HEADER_BYTES));
    check(isBefore || agrees, "retired validators have signed it");
  }
  check(receipt.id.length === 64 && /^[a-z0-9-]{1,64}$/.test(code), "the id or the code is malformed");
  const leaf = [fromHex(receipt.id), byte(code.length), code, fromHex(receipt.data)];
  const root = await merkleRoot(leaf, receipt.index, numberAt(header, 84, 4), receipt.proof);
  check(toHex(root) === hashAt(header, 128), "the block does not hold this transaction with this result");
}

/** For a verified receipt: throws unless it shows that `content` was written under `key`. Returns the signer. */
export async function verifyRecord({ id, code, data, envelope, record }, key, content) {
  check(code === "ok" && (envelope || record), "the receipt shows no record");
  if (envelope) {
    const body = await join(fromHex(envelope), content);
    const isPut = body[84] === 0 && toHex(body.subarray(85)) === toHex(await encodePut(key, content));
    check(isPut && toHex(await sha256(body)) === id, "the transaction did not write this record");
    return hashAt(body, 36);
  }
  check(FORMS.includes(record.form) && record.signer.length === 64, "the record is malformed");
  const leaf = [byte(FORMS.indexOf(record.form)), await sha256(content), key];
  const root = await merkleRoot(leaf, record.index, record.count, record.proof, 8);
  const sealed = await sha256("bbext/records/1", fromHex(record.signer), bigEndian(record.count, 4), root);
  check(toHex(sealed) === data, "the transaction did not write this record");
  return record.signer;
}
