// The client's calls, and its routes.
export default [
  {
    name: "no private body goes to an owner's host that has no Pear",
    file: 'src/client/transport.ts',
    text: 'if (needs || json || bytes) await assertTakes',
    off: 'if (false) await assertTakes',
    test: 'writers.test.ts',
    title: 'no private body',
  },
  {
    name: 'a call is not sent to a host that lacks its feature',
    file: 'src/client/transport.ts',
    text: '!needs || description.features?.includes(needs)',
    off: 'true',
    test: 'released.test.ts',
    title: 'both directions',
  },
  {
    name: 'the client sends nothing through a host without Pear',
    file: 'src/client/routes/pds.ts',
    text: "proxy ? { 'atproto-proxy': proxy } : {}",
    off: '{}',
    test: 'isolation.test.ts',
    title: 'without Pear',
  },
]
