import { expect, onTestFinished, test, vi } from 'vitest'
import { CLEARED } from '../../src/client/engine/clear.js'
import { TabGroup } from '../../src/client/engine/tab-group.js'

test('a frozen tab acts on a sign-out only when it resumes', async () => {
  const [onCleared, onCliquesChanged] = [vi.fn(), vi.fn()]
  const stopping = new AbortController()
  const member = { stopped: stopping.signal, ownWants: () => [], onRole() {} }
  const group = new TabGroup('frozen', { ...member, onCleared, onCliquesChanged })
  const other = new BroadcastChannel('frozen')
  onTestFinished(() => (stopping.abort(), group.leave(), other.close()))

  group.onPageEvent('freeze')
  other.postMessage(CLEARED)
  // Messages keep their order, so the first has arrived when this one has.
  other.postMessage({ kind: 'replan' })
  await expect.poll(() => onCliquesChanged).toHaveBeenCalled()
  expect(onCleared).not.toHaveBeenCalled()
  group.onPageEvent('resume')
  expect(onCleared).toHaveBeenCalledOnce()
})
