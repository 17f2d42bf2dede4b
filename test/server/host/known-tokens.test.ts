import { expect, test, vi } from 'vitest'
import { deleteAccount, newAccount, setTakedown, useNetwork } from '../../support/helpers.js'
import { expectSameAsStock, signInForProofs } from '../../support/proofs.js'

const { hosts, plcUrl } = await useNetwork({ hosts: { main: {} } })
const { ctx } = hosts.main.pds

const setExpiry = ({ did }, ms) =>
  ctx.accountManager.db.db
    .updateTable('token')
    .set({ expiresAt: new Date(ms).toISOString() })
    .where('did', '=', did)
    .execute()

test.each(['ES256', 'ES256K'])(
  "a token that Pear knows gets the stock check's verdicts, with %s",
  async (algorithm) => {
    await expect(
      expectSameAsStock(plcUrl, await newAccount(hosts.main), algorithm),
    ).resolves.toBeUndefined()
  },
)

test('a sound call with a known token is spared the whole check', async () => {
  const { pearVerdict } = await signInForProofs(plcUrl, await newAccount(hosts.main), 'ES256')
  const whole = vi.spyOn(ctx.oauthProvider, 'authenticateRequest')
  for (let i = 0; i < 5; i++) expect((await pearVerdict()).status).toBe(200)
  expect(whole).toHaveBeenCalledTimes(1)
})

test.each([
  ['refreshed', (_, session) => session.getTokenInfo(true)],
  ['taken down', (account) => setTakedown(account, true)],
  ['deleted', (account) => deleteAccount(account)],
  ['out of time', (account) => setExpiry(account, 0)],
])('a known token fails on its next call once it or its account is %s', async (_, end) => {
  const account = await newAccount(hosts.main)
  const { session, pearVerdict } = await signInForProofs(plcUrl, account, 'ES256')
  for (let i = 0; i < 2; i++) expect((await pearVerdict()).status).toBe(200)
  await end(account, session)
  expect(await pearVerdict()).toMatchObject({ status: 401, error: 'invalid_token' })
})

test('a known token runs out of time with no change to its row', async () => {
  const account = await newAccount(hosts.main)
  const { pearVerdict } = await signInForProofs(plcUrl, account, 'ES256')
  const end = Date.now() + 45_000
  await setExpiry(account, end)
  for (let i = 0; i < 2; i++) expect((await pearVerdict()).status).toBe(200)
  const later = vi.spyOn(Date, 'now').mockReturnValue(end + 1)
  const verdict = await pearVerdict().finally(() => later.mockRestore())
  expect(verdict).toMatchObject({ status: 401, error: 'invalid_token' })
})
