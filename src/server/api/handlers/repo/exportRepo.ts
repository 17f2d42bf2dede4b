import { defineMethod } from '../../http/method.js'
import { sendStream } from '../../http/respond.js'

export default defineMethod('repo.exportRepo', {
  ownerIn: 'repo',
  async handle({ caller, res, signal }, { transfers }) {
    await transfers.export(caller, signal, ({ size, bytes }) => {
      res.writeHead(200, {
        'content-type': 'application/vnd.ipld.car',
        'content-length': size,
        'content-disposition': 'attachment; filename="private-data.car"',
        // Most of an export is media, which compression would only slow down.
        'cache-control': 'private, no-store, no-transform',
      })
      return sendStream(res, bytes)
    })
  },
})
