import type { Call } from '../../../codegen/calls.js'

/** What the client uses of a host's answer to describeServer. */
export interface Description {
  /** Missing if the host has no Pear. */
  version?: string
  origin?: string
  plcUrl?: string
  features?: string[]
  limits: { blobBytes?: number }
}

// Only as much as shows that the answer is Pear's, so that any release fits.
export const DESCRIBE: Call<Description> = [
  'server.describeServer',
  {
    did: 'did',
    version: 'string',
    limits: { 'blobBytes?': 'number' },
    'features?': ['string'],
    'origin?': 'string',
    'plcUrl?': 'string',
  },
]
