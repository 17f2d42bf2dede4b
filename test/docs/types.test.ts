// The examples of schemas, Svelte and Vue in the docs run, and test/types/ compiles.
import { l } from '@atproto/lex-schema'
import { isOffline, isPearError, readable } from 'pear-pds/client'
import { derived, get } from 'svelte/store'
import { expect, onTestFinished, test } from 'vitest'
import { computed, effectScope, onScopeDispose, reactive, shallowRef } from 'vue'
import { Device } from '../support/devices.js'
import { docBlock, docBlocks } from '../support/docs.js'
import { newAccount, useNetwork } from '../support/helpers.js'
import { ROOT, run } from '../support/process.js'
import { newTrip, pay } from '../support/trips.js'

const { hosts } = await useNetwork()
const AsyncFunction = (async () => {}).constructor
const [svelteCode, vueCode] = docBlocks('client.md', 'js', 'Svelte and Vue')

test('wrong paths and values do not compile, and what an earlier release allowed does', async () => {
  expect(await run('tsc', ['-p', 'test/types'], { cwd: ROOT })).toMatchObject({
    code: 0,
    output: '',
  })
})

test('typed reads give what fits the schema', async () => {
  const { pear } = await newAccount(hosts.main)
  onTestFinished(() => pear.stop())
  const record = { cents: 1300, about: 5 }
  const bad = await pear.createRecord({ collection: 'com.example.expense', record })
  const code = `${docBlock('schemas.md', 'ts')}; return { Expense, uri, largest, found }`
  const { Expense, uri, largest, found } = await AsyncFunction('pear', 'l', code)(pear, l)
  const expected = [{ uri, value: { cents: 1300, about: uri } }]
  expect({ largest, found }).toMatchObject({ largest: expected, found: expected })
  await expect(pear.getRecord(bad.uri, { schema: Expense })).rejects.toThrow(TypeError)
})

test('a refusal and a missing network can be told apart, also in the status', async () => {
  const user = await newAccount(hosts.main)
  const device = new Device(user)
  const pear = device.newClient()
  const failure = () =>
    pear.getRecord(`habitat://${user.did}/com.example.note/a`).catch((error) => error)
  const kinds = (error) => ({
    isMissing: isPearError(error, 'RecordNotFound'),
    isOffline: isOffline(error),
  })
  expect(kinds(await failure())).toEqual({ isMissing: true, isOffline: false })
  device.isOffline = true
  expect(kinds(await failure())).toEqual({ isMissing: false, isOffline: true })
  pear.replica('com.example.note')
  await expect.poll(() => isOffline(pear.error)).toBe(true)
})

test("Svelte's stores follow a replica, the client and the cliques", async () => {
  const owner = await newAccount(hosts.main)
  const trip = await newTrip(owner)
  const tab = await trip.open(owner)
  const code = `${svelteCode}; return { list, status, cliques }`
  const { list, status, cliques } = Function(
    'pear',
    'expenses',
    'readable',
    code,
  )(tab.pear, tab.expenses, readable)
  const totals = []
  const total = derived(list, (all) => all.reduce((sum, { value }) => sum + value.cents, 0))
  for (const stop of [total.subscribe((sum) => totals.push(sum)), cliques.subscribe(() => {})])
    onTestFinished(stop)
  await pay(tab, trip.clique)
  expect({ totals, status: get(status) }).toEqual({ totals: [0, 1250], status: 'live' })
  await expect.poll(() => get(cliques)).toMatchObject([{ clique: trip.clique }])
})

test("all of it works behind Vue's proxies, and a computed value follows", async () => {
  const owner = await newAccount(hosts.main)
  const trip = await newTrip(owner)
  const [other, [collection]] = [await trip.another(), trip.collections]
  await owner.pear.configureCollection({ collection, keepVersions: 1 })
  const tab = reactive(await trip.open(owner))
  const { pear, expenses } = tab
  const useStore = Function(
    'shallowRef',
    'onScopeDispose',
    `return ${vueCode}`,
  )(shallowRef, onScopeDispose)
  const scope = effectScope()
  onTestFinished(() => scope.stop())
  const [list, members] = scope.run(() => [
    useStore(readable(expenses, () => expenses.list())),
    useStore(readable(reactive(pear.followClique(other)), ({ current }) => current?.members)),
  ])
  const places = computed(() => list.value.map(({ clique }) => clique))
  const uri = await pay(tab, trip.clique)
  expect(places.value).toEqual([trip.clique])
  const record = reactive(expenses.get(uri))
  await expenses.delete(uri)
  await expenses.undelete(record)
  await expenses.move(uri, other)
  await pear.sync()
  expect({ places: places.value, rejected: tab.device.rejected }).toEqual({
    places: [other],
    rejected: [],
  })
  await expect.poll(() => members.value).toMatchObject([{ did: owner.did }])
})
