import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.sync.pushWrites.main,
  access: 'writers',
  inputError: 'InvalidWrite',
  handle: ({ caller, input, charge }, { pushes }) => pushes.push(caller, input, charge),
})
