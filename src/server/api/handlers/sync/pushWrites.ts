import { defineMethod } from '../../http/method.js'

export default defineMethod('sync.pushWrites', {
  ownerIn: 'repo',
  inputError: 'InvalidWrite',
  refusals: ({ refused }) => refused.map(({ error }) => error),
  handle: ({ caller, input, charge }, { pushes }) => pushes.push(caller, input, charge),
})
