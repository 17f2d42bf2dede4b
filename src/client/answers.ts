import type { Call } from '../../codegen/calls.js'
import { type Fields, isObject } from '../protocol/json.js'
import { invalidAnswer } from './errors.js'

/** The body of a 200, if it is what the method's lexicon says. */
export function parseAnswer<Output>(method: Call<Output>, text: string): Output {
  try {
    return checkAnswer(method, JSON.parse(text || '{}'))
  } catch {
    throw invalidAnswer()
  }
}

export function checkAnswer<Output>([, shape]: Call<Output>, answer: unknown): Output {
  if (!fits(answer, shape ?? {})) throw invalidAnswer()
  return (shape && answer) as Output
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
