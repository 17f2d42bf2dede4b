import type { Call } from '../../codegen/calls.js'
import { type Fields, isObject } from '../protocol/json.js'
import { invalidAnswer } from './errors.js'

/** The body of a 200, if it is what the method's lexicon says. */
export function parseAnswer<Output>([, shape]: Call<Output>, text: string): Output {
  try {
    const answer = JSON.parse(text || '{}')
    if (fits(answer, shape ?? {})) return shape && answer
  } catch {
    // It is not JSON.
  }
  throw invalidAnswer()
}

/** A shape is the name of a type, a list of one shape, or fields, whose names end in `?` if optional. */
function fits(value: unknown, shape: unknown): boolean {
  if (shape === 'did') return typeof value === 'string' && /^did:[a-z]+:[\w.:%-]+$/.test(value)
  if (typeof shape === 'string') return typeof value === shape
  if (Array.isArray(shape))
    return Array.isArray(value) && value.every((item) => fits(item, shape[0]))
  if (!isObject(value)) return false
  return Object.entries(shape as Fields).every(([key, inner]) => {
    const field = value[key.replace('?', '')]
    return field === undefined ? key.endsWith('?') : fits(field, inner)
  })
}
