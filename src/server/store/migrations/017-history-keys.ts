import type { Dialect } from '../sql/dialect.js'

export default function historyKeys({ ddl }: Dialect): string[] {
  // A sample with one busy record makes the index by key look useless, and a feed then reads the collection for each record.
  return ddl.manyValues('history', 'rkey')
}
