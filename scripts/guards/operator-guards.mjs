// The guards of encryption, blob types and hooks, in the form of guards.mjs.
const crypto = (file) => `server/store/encryption/${file}.ts`
const feature = (file) => `server/features/${file}.ts`

export const OPERATOR_GUARDS = [
  [
    crypto('store'),
    'for (const column of TABLES[table])',
    'for (const column of [])',
    'encryption',
    'moved or cut',
  ],
  [crypto('cipher'), 'decipher.final()', '', 'encryption', 'moved or cut'],
  [
    feature('blobs/blob-bytes'),
    'seal !== key.blobSeal(cid, storage_key)',
    'false',
    'encryption',
    'moved or cut',
  ],
  [feature('indexes/terms'), 'this.key?.token(field + term) ??', '', 'encryption', 'no content'],
  [
    feature('records/version-rows'),
    "write.sealed('version', row, row.json)",
    'row.json',
    'encryption',
    'no content',
  ],
  [
    crypto('vault'),
    'if (!this.#operatorKeys.has(fingerprint))',
    'if (false)',
    'encryption',
    'wrong or missing',
  ],
  ['server/upkeep/encryption.ts', 'await this.db.scrub(true)', '', 'encryption', 'no plain copy'],
  [
    'cli/encryption-commands.ts',
    'isServed && fingerprint',
    'false && fingerprint',
    'encryption',
    'no plain copy',
  ],
  [feature('records/write-review'), 'if (refusal) throw refusal', '', 'hooks', 'the examples'],
  [
    feature('hooks/hook-runner'),
    "typeof verdict !== 'string') throw",
    'verdict === false) return; if (false) throw',
    'hooks',
    'gives false',
  ],
  [
    feature('blobs/upload-policy'),
    '!prefersSniffed && !this.types',
    '!prefersSniffed',
    'hooks',
    'judged by the bytes',
  ],
  [
    feature('blobs/blob-writer'),
    'this.policy.assertAllowed(concreteMimeType(stock.mimeType))',
    '',
    'hooks',
    'stock route',
  ],
]
