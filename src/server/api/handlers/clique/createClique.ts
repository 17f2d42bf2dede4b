import { parseMember } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.createClique', {
  ownerIn: 'repo',
  writePoints: () => 3,
  async handle({ caller, input }, { cliqueWriter }) {
    const { members = [], name, collections, key } = input
    return {
      clique: await cliqueWriter.create(caller, members.map(parseMember), {
        name,
        collections,
        key,
      }),
    }
  },
})
