import { cliqueOwner } from 'pear-pds/client'
import { expect, test } from 'vitest'
import { useNetwork } from '../support/helpers.js'

const { accounts } = await useNetwork({
  homeHost: 'homes',
  hosts: { homes: {}, stock: { accounts: ['dave'], pear: false } },
})

test('after a lost answer, an outage does not put a second group in the same home', async () => {
  let failing = 'createClique'
  const pear = accounts.dave.newClient({
    async fetch(url, init) {
      const response = await fetch(url, init)
      if (`${url}`.includes(`.${failing}`)) throw new TypeError('fetch failed')
      return response
    },
  })
  const create = (name) => pear.createGroup({ name, collections: ['com.example.game'] })
  await expect(create('Chess')).rejects.toThrow(/answer|fetch/)
  failing = 'listCliques'
  await expect(create('Go')).rejects.toThrow(/answer|fetch/)
  failing = 'nothing'
  await create('Go')
  const cliques = await Array.fromAsync(pear.cliques())
  expect(cliques.map(({ name }) => name).sort()).toEqual(['Chess', 'Go'])
  expect(new Set(cliques.map(({ clique }) => cliqueOwner(clique))).size).toBe(2)
})
