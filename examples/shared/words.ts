// What a person is told when something fails. A library's own message is for developers.
import { PearError, type Role, isOffline } from 'pear-client'

/** An error whose message is written for people. */
export class Plain extends Error {}

export const ROLE_NAMES: Record<Role, string> = {
  reader: 'Can view',
  contributor: 'Can add',
  writer: 'Can edit',
  manager: 'Manager',
}

const GONE = 'It has been deleted.'
const AWAY = 'The server that keeps this is not answering. Try again in a while.'
const NO_HOME = 'The app’s server has no room for your data. Ask whoever runs the app.'
const FULL = 'There is no more room for it.'

const CAUSES: Record<string, string> = {
  BlobTooLarge: 'The photo is too large.',
  CliqueFull: 'The group is full.',
  CliqueNotFound: GONE,
  Forbidden: 'You are not allowed to do that here.',
  HomeLimitExceeded: 'You have started too many for now. Delete one, or try again later.',
  HomeNotFound: 'Only the owner can do that.',
  HomesOff: NO_HOME,
  HostWithoutPear: NO_HOME,
  InvalidInvite: 'This invite has been used, or has run out. Ask for a new one.',
  InvalidSwap: 'Someone else has changed it meanwhile.',
  NoHomeHost: NO_HOME,
  PayloadTooLarge: 'It is too large.',
  PdsNotAdmitted: NO_HOME,
  QuotaExceeded: FULL,
  RateLimitExceeded: 'That was too much at once. Try again in a few minutes.',
  RecordAlreadyExists: 'Someone else has already done that.',
  RecordNotFound: GONE,
  RefusedByHost: 'The server does not accept it.',
  RepoDeactivated: GONE,
  RepoNotFound: GONE,
  VersionNotFound: 'The server no longer has it.',
  WriterLimitExceeded: FULL,
}

export function needsSignIn(error: unknown): boolean {
  return error instanceof PearError && (error.status === 401 || /token|scope/i.test(error.error))
}

export function explain(error: unknown): string {
  if (error instanceof Plain) return error.message
  if (error instanceof PearError && CAUSES[error.error]) return CAUSES[error.error]!
  if (needsSignIn(error)) return 'Your sign-in has run out. Sign in again.'
  if (!navigator.onLine) return 'This needs a connection.'
  if (isOffline(error) || (error instanceof PearError && error.status >= 500)) return AWAY
  console.error(error)
  return 'That did not work. Try again.'
}

/** A field's text, without the spaces around it. */
export function textIn(form: FormData, name: string, most = 2000): string {
  const text = String(form.get(name) ?? '').trim()
  if (!text) throw new Plain('Type something first.')
  // Schemas count bytes.
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(most))
  if (read < text.length)
    throw new Plain(
      `That is too long. There is room up to “…${[...text.slice(0, read)].slice(-15).join('')}”.`,
    )
  return text
}
