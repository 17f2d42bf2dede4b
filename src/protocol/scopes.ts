import type { MethodName } from './methods.js'

type Action = 'create' | 'update' | 'delete'

interface Needs {
  methods: MethodName[]
  actions?: Action[]
}

const ABILITIES = {
  read: { methods: ['repo.getRecord', 'repo.listRecords'] },
  sync: { methods: ['sync.listChanges'] },
  readBlobs: { methods: ['repo.getBlob', 'repo.getBlobUrl'] },
  describe: { methods: ['repo.describeRepo'] },
  create: { methods: ['repo.createRecord'], actions: ['create'] },
  update: { methods: ['repo.putRecord'], actions: ['update'] },
  delete: { methods: ['repo.deleteRecord'], actions: ['delete'] },
  batch: { methods: ['repo.applyWrites'] },
  share: {
    methods: [
      'permissions.addPermission',
      'permissions.removePermission',
      'permissions.listPermissions',
    ],
    actions: ['update'],
  },
  cliques: {
    methods: [
      'clique.createClique',
      'clique.deleteClique',
      'clique.addMembers',
      'clique.removeMembers',
      'clique.getMembers',
      'clique.isMember',
      'clique.listCliques',
    ],
  },
  inbox: { methods: ['inbox.listShares', 'inbox.setMuted'] },
  audit: { methods: ['permissions.checkPermission', 'permissions.listAccessLog'] },
  export: { methods: ['repo.exportRepo'] },
  import: { methods: ['repo.importRepo'], actions: ['create', 'update'] },
} satisfies Record<string, Needs>

export type Ability = keyof typeof ABILITIES

export interface ScopeRequest {
  /** NSIDs, or `*` for all. */
  collections: string[]
  abilities: Ability[]
  /** The media types that the app uploads, such as `image/*`. */
  uploads?: string[]
}

/**
 * The least `repo:` and `rpc:` scopes that let an app do these things in these collections. They also
 * let it write the public collections of those names, which those of `privateScopeFor` do not.
 */
export function scopeFor({ collections, abilities, uploads = [] }: ScopeRequest): string {
  const needs = abilities.map((ability): Needs => {
    if (!Object.keys(ABILITIES).includes(ability))
      throw new TypeError(`Unknown ability: ${ability}`)
    return ABILITIES[ability]
  })
  const methods = needs
    .flatMap((need) => need.methods)
    .concat(uploads.length > 0 ? 'repo.uploadBlob' : [])
  const actions = (['create', 'update', 'delete'] as const).filter((action) =>
    needs.some((need) => need.actions?.includes(action)),
  )
  // No repo scope is read-only. Of those that allow reading, `create` can harm nothing that exists.
  const asked = actions.length === 0 ? ['create'] : actions
  const suffix = asked.length === 3 ? '' : `?${asked.map((action) => `action=${action}`).join('&')}`
  const scopes = [
    'atproto',
    ...collections.map((collection) => `repo:${collection}${suffix}`),
    ...uploads.map((type) => `blob:${type}`),
    ...methods.map((method) => `rpc:network.habitat.${method}?aud=*`),
  ]
  return [...new Set(scopes)].join(' ')
}
