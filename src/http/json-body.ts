import { isUtf8 } from 'node:buffer'
import { XRPCError } from '@atproto/xrpc-server'
import express, { type Request, type Response } from 'express'
import { invalid } from '../errors.js'
import { LIMITS } from '../limits.js'
import { checkDataModel } from '../records/data-model.js'

// The deepest record of any input is `writes[i].record`.
const ENVELOPE_DEPTH = 3

const parse = express.json({
  limit: LIMITS.jsonBytes,
  verify(_req, _res, bytes) {
    if (!isUtf8(bytes)) throw new Error('not UTF-8')
  },
})

/** Parses the body ahead of xrpc-server, whose own errors name neither the limit nor the field. */
export async function readJsonBody(req: Request, res: Response): Promise<void> {
  const error = await new Promise<{ type?: string } | undefined>((resolve) =>
    parse(req, res, resolve),
  )
  if (error?.type === 'entity.too.large') {
    throw new XRPCError(413, `A JSON body holds at most ${LIMITS.jsonBytes} bytes`)
  }
  if (error) throw invalid('The body is not a JSON object in UTF-8')
  checkDataModel(req.body, '', ENVELOPE_DEPTH)
}
