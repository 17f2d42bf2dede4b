import type { network } from '../../../../../codegen/index.js'
import { type RecordWrite, WRITE_POINTS } from '../../../features/records/record-writes.js'
import { defineMethod } from '../../http/method.js'

function toRecordWrite(
  write: network.habitat.repo.applyWrites.$InputBody['writes'][number],
): RecordWrite {
  switch (write.$type) {
    case 'network.habitat.repo.applyWrites#create':
      return { ...write, action: 'create', swapRecord: undefined }
    case 'network.habitat.repo.applyWrites#update':
      return { ...write, action: 'put', createGranteesClique: false }
    case 'network.habitat.repo.applyWrites#patch':
      return { ...write, action: 'patch' }
    case 'network.habitat.repo.applyWrites#delete':
      return { ...write, action: 'delete' }
  }
}

export default defineMethod('repo.applyWrites', {
  ownerIn: 'repo',
  writePoints: ({ writes }) =>
    writes.reduce((sum, write) => sum + WRITE_POINTS[toRecordWrite(write).action], 0),
  async handle({ caller, input }, { recordWriter }) {
    return {
      results: await recordWriter.apply(caller, input.repo, input.writes.map(toRecordWrite)),
    }
  },
})
