export async function* paged<Field extends string, Item>(
  field: Field,
  fetchPage: (
    cursor?: string,
  ) => Promise<{ cursor?: string } & { [K in NoInfer<Field>]: NoInfer<Item>[] }>,
): AsyncGenerator<Item> {
  let cursor: string | undefined
  do {
    const page = await fetchPage(cursor)
    yield* page[field] as Item[]
    cursor = page.cursor
  } while (cursor)
}

export async function collect<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const all: Item[] = []
  for await (const item of items) all.push(item)
  return all
}
