// The short check of OAuth calls.
export default [
  {
    name: 'a known token expires',
    file: 'src/server/host/known-tokens.ts',
    text: '&& Date.now() < known.expiresAt',
    off: '',
    test: 'known-tokens.test.ts',
    title: 'runs out of time with no change',
  },
  {
    name: "a known token's row is read on each call",
    file: 'src/server/host/known-tokens.ts',
    text: 'row?.text === known.row &&',
    off: '',
    test: 'known-tokens.test.ts',
    title: 'fails on its next call',
  },
  {
    name: "a known token's proof is verified",
    file: 'src/server/host/known-tokens.ts',
    text: "if (!(await isSignedBy(known.key, signed, Buffer.from(signature!, 'base64url')))) return false",
    off: '',
    test: 'known-tokens.test.ts',
    title: "gets the stock check's verdicts",
  },
  {
    name: "a known token's proof serves once",
    file: 'src/server/host/known-tokens.ts',
    text: 'if (!(await verifier.replayManager.uniqueDpop(jti).catch(() => false))) return false',
    off: '',
    test: 'known-tokens.test.ts',
    title: "gets the stock check's verdicts",
  },
  {
    name: "a known token's proof is for this call",
    file: 'src/server/host/known-tokens.ts',
    text: '!isAsUsual ||',
    off: '',
    test: 'known-tokens.test.ts',
    title: "gets the stock check's verdicts",
  },
]
