import type { LexMap } from '@atproto/lex-data'
import { jsonToLex, lexToJson } from '@atproto/lex-json'
import { isValidDid } from '@atproto/syntax'
import { type BlobReference, checkDataModel } from '../../formats/data-model.js'
import type { PrepareStockRecord } from '../../host/host.js'
import { pacer } from '../../util/async.js'
import type { LexiconFolder } from './lexicon-folder.js'

export interface ValidRecord {
  rkey: string
  cid: string
  json: string
  blobs: BlobReference[]
  validationStatus?: string
}

type Key = Parameters<PrepareStockRecord>[0]

/** Checks a value against the data model, the stock rules and the operator's lexicons. */
export class RecordValidator {
  constructor(
    private readonly prepareStock: PrepareStockRecord,
    private readonly lexicons: LexiconFolder,
  ) {}

  async check(key: Key, record: LexMap, validate?: boolean): Promise<ValidRecord> {
    // Each step walks the whole record.
    const pause = pacer()
    const value = lexToJson(record)
    const blobs = checkDataModel(value, 'record')
    await pause()
    try {
      return { ...(await this.#byLexicon(key, record, validate)), blobs }
    } catch (error) {
      // A private record's URI may stand wherever a lexicon wants a public one's.
      const standIn = JSON.stringify(value, withPublicScheme)
      if (standIn === JSON.stringify(value)) throw error
      const { rkey, validationStatus } = await this.#byLexicon(
        key,
        jsonToLex(JSON.parse(standIn)) as LexMap,
        validate,
      )
      return {
        ...(await this.#byLexicon({ ...key, rkey }, record, false)),
        blobs,
        validationStatus,
      }
    }
  }

  async #byLexicon(
    key: Key,
    record: LexMap,
    validate?: boolean,
  ): Promise<Omit<ValidRecord, 'blobs'>> {
    const isOperatorsToCheck = validate !== false && this.lexicons.defines(key.collection)
    const pause = pacer()
    const stock = await this.prepareStock(key, record, isOperatorsToCheck ? false : validate)
    await pause()
    const { rkey, cid } = stock
    const json = JSON.stringify(lexToJson(stock.record))
    if (isOperatorsToCheck) this.lexicons.assertValid(key.collection, rkey, json)
    return {
      rkey,
      cid,
      json,
      validationStatus: isOperatorsToCheck ? 'valid' : stock.validationStatus,
    }
  }
}

function withPublicScheme(_key: string, value: unknown): unknown {
  const [, path, owner = ''] =
    (typeof value === 'string' && /^habitat:(\/\/([^/\s]+)(?:\/\S*)?)$/.exec(value)) || []
  return isValidDid(owner) ? `at:${path}` : value
}
