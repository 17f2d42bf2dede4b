import type { MethodName } from '../../protocol/methods.js'
import * as handlers from './handlers/index.js'
import type { Method } from './http/method.js'

/** A method's handler is exported under the last part of its name. */
type Handlers = {
  [Name in MethodName as Name extends `${string}.${infer Last}` ? Last : never]: { name: Name }
}

export const METHODS: Method[] = Object.values(handlers satisfies Handlers)
