import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'
import { changeJson } from '../../shapes.js'

export default defineMethod('internal.pullChanges', {
  async handle({ caller, input }, { servedPulls }) {
    const pages = (await servedPulls.pull(caller, input.feeds)).map((page) => {
      if ('refusal' in page) return new RawJson(JSON.stringify(page))
      const { changes, ...rest } = page
      return RawJson.with(rest, 'changes', RawJson.list(changes.map(changeJson)))
    })
    return RawJson.with({}, 'pages', RawJson.list(pages))
  },
})
