// Parses Solidity signatures, and decodes logs and calls by them. Data that does not fit a
// signature exactly is not decoded, because any contract can emit any topic.

import { keccak } from "./keccak.js";

/** `unit` names the token that an amount is in, as `signatures.js` describes.
 * @typedef {{type: string, name: string, isIndexed: boolean, unit?: string, parts?: Param[]}} Param */
/** @typedef {{name: string, text: string, hash: string, params: Param[]}} Signature */
/** @typedef {bigint | boolean | string | Argument[]} Value */
/** @typedef {{name: string, type: string, unit?: string, value: Value}} Argument */

const WORD = 64;
const BASIC = /^(address|bool|string|bytes([1-9]|[12]\d|3[0-2])?|u?int\d{1,3})(\[\d*\])*$/;
/** Lists may share their data, so a small input could otherwise decode to a huge value. */
const MAX_VALUES = 2000;

/** Parses a signature such as `Transfer(address indexed from, address indexed to, uint256)`.
 * @param {string} source @returns {Signature | null} */
export function parseSignature(source) {
  const match = source.trim().match(/^(?:event\s+)?([A-Za-z_$][\w$]*)\s*\((.*)\);?$/s);
  const params = match && parseParams(match[2]);
  if (!match || !params) return null;
  const text = `${match[1]}(${params.map((it) => it.type)})`;
  return { name: match[1], text, hash: keccak(text), params };
}

/** @param {string} list @returns {Param[] | null} */
function parseParams(list) {
  if (!list.trim()) return [];
  const texts = [""];
  let depth = 0;
  for (const character of list) {
    depth += Number(character === "(") - Number(character === ")");
    if (character === "," && depth === 0) texts.push("");
    else texts[texts.length - 1] += character;
  }
  const params = texts.map(parseParam);
  return params.every((it) => it !== null) ? params : null;
}

/** @param {string} source @returns {Param | null} */
function parseParam(source) {
  const pattern = /^(?:\((.*)\)|(\w+))((?:\[\d*\])*)(\s+indexed\b)?(?:\s+([\w$]+))?(?:@(\w+))?$/s;
  const match = source.trim().match(pattern);
  if (!match) return null;
  const [, tuple, basic, dimensions, indexed, name = "", unit] = match;
  const param = { name, isIndexed: Boolean(indexed), unit };
  if (basic) {
    const type = basic.replace(/^u?int$/, "$&256") + dimensions;
    return BASIC.test(type) ? { ...param, type } : null;
  }
  const parts = parseParams(tuple);
  return parts && { ...param, parts, type: `(${parts.map((it) => it.type)})${dimensions}` };
}

/** Splits a list's type into that of its items and its length, which is "" if it varies.
 * @param {Param} param */
function listOf(param) {
  const match = param.type.match(/^(.*)\[(\d*)\]$/);
  return match && { item: { ...param, name: "", type: match[1] }, length: match[2] };
}

/** @param {Param} param */
const isDynamic = ({ type }) => /string|bytes(?!\d)|\[\]/.test(type);

/** Returns how many digits a value takes in its list.
 * @param {Param} param @returns {number} */
function sizeOf(param) {
  if (isDynamic(param)) return WORD;
  const list = listOf(param);
  if (list) return Number(list.length) * sizeOf(list.item);
  return param.parts?.reduce((sum, part) => sum + sizeOf(part), 0) ?? WORD;
}

/** @param {string} type @param {string} word @returns {Value} */
function decodeWord(type, word) {
  if (type.startsWith("bytes")) return `0x${word.slice(0, 2 * Number(type.slice(5)))}`;
  const whole = BigInt(`0x${word}`);
  const bits = type === "address" ? 160 : type === "bool" ? 1 : Number(type.replace(/\D/g, ""));
  const value = type.startsWith("int") ? BigInt.asIntN(bits, whole) : BigInt.asUintN(bits, whole);
  if (BigInt.asUintN(256, value) !== whole) throw new RangeError(`the word is not a ${type}`);
  return type === "address" ? `0x${word.slice(24)}` : type === "bool" ? value === 1n : value;
}

/** @param {Param[]} params @param {string} digits @returns {Argument[]} */
function decodeAll(params, digits) {
  let budget = MAX_VALUES;
  /** @param {number} at */
  const take = (at, length = WORD) => {
    if (at + length > digits.length) throw new RangeError("the data is too short");
    return digits.slice(at, at + length);
  };
  /** @param {number} at */
  const numberAt = (at) => Number(`0x${take(at)}`);

  /** @param {Param} param @param {number} at @returns {Value} */
  const one = (param, at) => {
    const list = listOf(param);
    if (list) {
      const length = list.length ? Number(list.length) : numberAt(at);
      if (length > budget) throw new RangeError("the list is too long");
      return several(Array(length).fill(list.item), list.length ? at : at + WORD);
    }
    if (param.parts) return several(param.parts, at);
    if (!isDynamic(param)) return decodeWord(param.type, take(at));
    const content = take(at + WORD, 2 * numberAt(at));
    return param.type === "bytes" ? `0x${content}` : textOf(content);
  };
  /** @param {Param[]} all @param {number} start */
  const several = (all, start) => {
    budget -= all.length;
    let at = start;
    return all.map((param) => {
      const value = one(param, isDynamic(param) ? start + 2 * numberAt(at) : at);
      at += sizeOf(param);
      return { name: param.name, type: param.type, unit: param.unit, value };
    });
  };
  return several(params, 0);
}

/** Decodes hex digits as UTF-8.
 * @param {string} digits */
export const textOf = (digits) =>
  new TextDecoder().decode(Uint8Array.from(digits.match(/../g) ?? [], (it) => Number(`0x${it}`)));

/** @param {Signature} event @param {Log} log @returns {Argument[] | null} */
export function decodeLog({ hash, params }, log) {
  const [first, ...topics] = log.topics;
  const [plain, digits] = [params.filter((it) => !it.isIndexed), log.data.slice(2)];
  const size = plain.reduce((sum, it) => sum + sizeOf(it), 0);
  if (first !== hash || topics.length !== params.length - plain.length) return null;
  if (!plain.some(isDynamic) && digits.length !== size) return null;
  try {
    const rest = decodeAll(plain, digits);
    return params.map((param) => {
      if (!param.isIndexed) return /** @type {Argument} */ (rest.shift());
      // A topic holds only the hash of a value that is longer than a word.
      const type = isDynamic(param) || /[[(]/.test(param.type) ? "bytes32" : param.type;
      return { ...param, type, value: decodeWord(type, topics.shift()?.slice(2) ?? "") };
    });
  } catch {
    return null;
  }
}

/** @param {Signature} method @param {string} input @returns {Argument[] | null} */
export function decodeCall({ params }, input) {
  try {
    return decodeAll(params, input.slice(10));
  } catch {
    return null;
  }
}
