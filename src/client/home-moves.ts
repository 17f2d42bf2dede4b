// Carries a home from one host to another. The hosts never talk to each other about it.
import * as calls from '../../codegen/calls.js'
import { type Connection, announce, originIn } from './connection.js'
import { discover } from './discovery.js'
import { PearError, homeHostNotFound, invalidAnswer, isOutage } from './errors.js'
import { callAt, sendTo } from './home-routes.js'
import { callHome } from './homes.js'
import { addOwnerAfter } from './memory.js'
import { backoffMs, pause } from './timing.js'
import { ANSWER_MS } from './tuning.js'
import type { Home } from './types.js'

export const CAR_TYPE = 'application/vnd.ipld.car'
const FINISH_TRIES = 4
const ARRIVAL_TRIES = 7

export function assertCar(response: Response): Response {
  if (response.headers.get('content-type') !== CAR_TYPE) throw invalidAnswer()
  return response
}

export async function moveHome(connection: Connection, home: string, url: string): Promise<Home> {
  const to = originIn(url, 'to')
  const { locator, did: as } = connection.hosts
  const post = <Output>(origin: string, method: calls.Call<Output>, json: object) =>
    callAt(connection, origin, method, { as, json, needs: 'homes', timeoutMs: ANSWER_MS })
  await addOwnerAfter(connection, home, callHome(connection, calls.getHome, home))
  const from = await locator.confirmedOriginOf(home)
  if (!from) throw homeHostNotFound()

  if (from !== to) {
    let finish: object
    try {
      const { ticket, home: old } = await post(from, calls.startMove, { home, to })
      const { name, collections, stewards, rotationKeys, isOwn: own } = old
      const details = { ticket, name, collections, stewards, rotationKeys, own }
      const { signingKey, hostKeys, receipt } = await post(to, calls.receiveHome, details)
      const request = { as, params: { repo: home } }
      const body = await sendTo(connection, from, calls.exportRepo, request, (response) =>
        assertCar(response).blob(),
      )
      await callAt(connection, to, calls.importRepo, {
        ...request,
        bytes: { body, type: CAR_TYPE },
      })
      finish = { home, ticket, signingKey, hostKeys, receipt }
    } catch (error) {
      // The copy at the new host expires by itself.
      await post(from, calls.cancelMove, { home }).catch(() => undefined)
      throw error
    }
    // From here on the copy may be the home, so nothing is cancelled.
    await retrying(FINISH_TRIES, () => post(from, calls.finishMove, finish))
  }

  const moved = await retrying(ARRIVAL_TRIES, async () => {
    const isThere = (await locator.confirmedOriginOf(home)) === to
    const found = isThere && (await callHome(connection, calls.getHome, home))
    if (found && found.status !== 'arriving') return found
    throw new PearError(503, 'HomeMoving', 'The move will end by itself, but has not yet')
  })
  await discover(connection, 0)
  announce(connection)
  return moved
}

async function retrying<T>(tries: number, work: () => Promise<T>): Promise<T> {
  for (let failures = 1; ; failures++) {
    try {
      return await work()
    } catch (error) {
      if (!isOutage(error) || failures === tries) throw error
      await pause(backoffMs(failures))
    }
  }
}
