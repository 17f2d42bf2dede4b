import type { RecordKey } from '../../../../protocol/ids.js'
import { parseCollection } from '../../../formats/identifiers.js'
import type { Directory } from '../../../peers/directory.js'

export async function keyIn(
  { repo, collection, rkey }: { repo: string; collection: string; rkey: string },
  directory: Directory,
): Promise<RecordKey> {
  return { owner: await directory.resolveRepo(repo), collection: parseCollection(collection), rkey }
}
