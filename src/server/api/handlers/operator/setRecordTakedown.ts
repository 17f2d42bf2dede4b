import { splitRecordUri } from '../../../../protocol/ids.js'
import { invalid } from '../../../errors.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('operator.setRecordTakedown', {
  async handle({ input }, { directory, operator }) {
    const key = /^[!-~]+$/.test(input.uri) && splitRecordUri(input.uri)
    if (!key) throw invalid('A record URI has the form habitat://<did>/<collection>/<rkey>')
    await operator.setRecordTakedown(
      { ...key, owner: await directory.resolveRepo(key.owner) },
      input.applied,
    )
  },
})
