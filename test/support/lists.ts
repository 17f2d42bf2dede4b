// A person at the lists app.
import { expect } from 'vitest'
import { enter } from './apps.js'

export const rowsOf = (page) =>
  page
    .getByRole('list', { name: 'Items' })
    .locator('li')
    .evaluateAll((rows) =>
      rows.map(
        (row) =>
          `${row.querySelector('input').checked ? 'x ' : ''}${row.querySelector('.text').textContent}`,
      ),
    )
export const expectRows = (page, rows) =>
  expect.poll(() => rowsOf(page), { timeout: 30_000 }).toEqual(rows)

export const add = (page, text) => enter(page, 'New item', text)
