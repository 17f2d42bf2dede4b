import { readFile, readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { Lexicons, jsonToLex, parseLexiconDoc } from '@atproto/lexicon'
import { isValidNsid, isValidTid } from '@atproto/syntax'
import { invalid } from '../../errors.js'
import { messageOf } from '../../util/message-of.js'

/** The operator's own lexicons. For a collection that they define, they replace the stock check. */
export class LexiconFolder {
  readonly #lexicons = new Lexicons()

  static async load(directory?: string): Promise<LexiconFolder> {
    const folder = new LexiconFolder()
    if (!directory) return folder
    let file = ''
    try {
      for (file of await readdir(directory, { recursive: true })) {
        if (!file.endsWith('.json')) continue
        const text = await readFile(join(directory, file), 'utf8')
        folder.#lexicons.add(parseLexiconDoc(JSON.parse(text.replace(/^\uFEFF/, ''))))
      }
    } catch (error) {
      throw new Error(
        `PEAR_LEXICON_DIRECTORY: cannot load ${join(directory, file)}: ${messageOf(error)}`,
      )
    }
    return folder
  }

  defines(collection: string): boolean {
    return this.#lexicons.getDef(collection)?.type === 'record'
  }

  assertValid(collection: string, rkey: string, json: string): void {
    const { key = 'any' } = this.#lexicons.getDefOrThrow(collection, ['record'])
    const isKeyValid =
      key === 'any' ||
      key === `literal:${rkey}` ||
      (key === 'tid' && isValidTid(rkey)) ||
      (key === 'nsid' && isValidNsid(rkey))
    if (!isKeyValid) throw invalid(`Invalid record key for ${collection}: expected ${key}`)
    try {
      this.#lexicons.assertValidRecord(collection, jsonToLex(JSON.parse(json)))
    } catch (error) {
      throw invalid(`Invalid ${collection} record: ${messageOf(error)}`)
    }
  }
}
